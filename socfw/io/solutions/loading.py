"""Reads a saved solution back. The file supplies data only."""

import io
import json
import zipfile
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from ...ambiguity.base import Belief, Method
from ...ambiguity.methods import as_method
from ...ambiguity.moves import with_moves
from ...arrays import Array
from ...errors import SocfwError, warn
from ...model.fingerprint import differences
from ...model.model import ACCURACY, Model
from ...model.problem import Problem
from ...noise.distributions import Discrete
from ...noise.processes.base import Process
from ...solvers.base import Solution, Solver
from ...solvers.choice import restore
from ...solvers.entry import complete
from .. import files
from ..registry import registered_class
from . import processes
from .encoding import decode
from .saving import FORMAT, MANIFEST, VERSION, problem_parameters

_LIMIT = 2**32
# Pyomo takes an unknown solver's name for a program to run, so a file may name only these.
_PYOMO_SOLVERS = (None, "highs", "appsi_highs")


class UnsavedMethod(Method):
    """Stands for a method that was the user's own code."""

    def __init__(self, text: str) -> None:
        self.text = text

    def refuse(self, *_: Any) -> Any:
        raise SocfwError(
            f"This needs the method {self.text}, which is code and was not saved. Pass it: load(..., method=...)."
        )

    def belief(self, data: Discrete, node: int) -> Belief:
        return self.refuse()

    def on_moves(self, node: int) -> Method:
        return self

    def __repr__(self) -> str:
        return self.text


def _read(path: Any) -> tuple[dict[str, Any], dict[str, dict[str, Array]]]:
    with zipfile.ZipFile(io.BytesIO(files.read_bytes(path, _LIMIT))) as archive:
        if sum(member.file_size for member in archive.infolist()) > _LIMIT:
            raise files.too_large(str(path), _LIMIT, "unpacks to")
        manifest = json.loads(archive.read(MANIFEST))
        if manifest["format"] != FORMAT:
            raise ValueError("another format")
        if manifest["version"] > VERSION:
            raise SocfwError(
                f"{path} has format version {manifest['version']}, which is newer than this socfw's {VERSION}. "
                "Upgrade socfw."
            )
        groups: dict[str, dict[str, Array]] = {"solver": {}, "problem": {}, "data": {}, "process": {}}
        for name in set(archive.namelist()) - {MANIFEST}:
            group, _, key = name.removesuffix(".npy").partition("/")
            groups[group][key] = np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
    return manifest, groups


def _problem(path: Any, record: dict[str, Any], given: Problem | None) -> Problem:
    if given is not None:
        return given
    if not record["registered"]:
        raise SocfwError(
            f"{path} was made for {record['class']}, which cannot be rebuilt from the file alone. "
            "Give the problem: load(path, problem), or --problem file.py:Class."
        )
    return registered_class(record["registered"])(**{k: decode(v) for k, v in record["parameters"].items()})


def _mismatch(model: Model, record: dict[str, Any], fingerprint: dict[str, Array]) -> str:
    """What differs between the problem and the one that was saved, in words. Empty if nothing does."""
    if type(model.problem).__name__ == record["class"]:
        now = problem_parameters(model.problem)[0]
        for name, saved in record["parameters"].items():
            value = now.get(name, saved)
            if isinstance(saved, int | float) and isinstance(value, int | float) and value != saved:
                return f"the parameter {name} (saved {saved!r}, given {value!r})"
    return differences(model, fingerprint)


def _beliefs(model: Model, manifest: dict[str, Any], arrays: dict[str, Array], method: Method) -> list[Belief]:
    made = {}
    for node in set(manifest["data_nodes"]):
        data = Discrete(arrays[f"values_{node}"])
        data.names, data.probabilities, atoms = model.noises.labels, arrays[f"weights_{node}"], arrays[f"atoms_{node}"]
        if f"probabilities_{node}" in arrays:
            assumed = data.like(atoms)
            assumed.probabilities = arrays[f"probabilities_{node}"]
            made[node] = Belief.fixed(assumed, data)
        elif isinstance(method, UnsavedMethod):
            made[node] = Belief(atoms, method.refuse, data, convex=manifest["method"]["convex"])
        else:
            made[node] = method.belief(data, node)
    beliefs = [made[node] for node in manifest["data_nodes"]]
    if "moves" not in arrays:
        return beliefs
    if not isinstance(method, UnsavedMethod):
        return with_moves(model, as_method(method), beliefs)
    lost = replace(beliefs[0], weigh=method.refuse, probabilities=None)
    return [
        replace(belief, onward=lost if onward else None, opening=lost if opening else None)
        for belief, (onward, opening) in zip(beliefs, arrays["moves"])
    ]


def _solver(path: Any, record: dict[str, Any], problem: Problem) -> Solver:
    if record["record"] is None:
        for solver in problem.solvers().values():
            if type(solver).__name__ == record["class"]:
                return solver
        raise SocfwError(
            f"{path} was made by {record['class']}, which is not built in. Pass it: load(..., solver=...)."
        )
    solver = decode(record["record"])
    if not isinstance(solver, Solver):
        raise ValueError("no solver")
    if (name := getattr(solver, "solver", None)) not in _PYOMO_SOLVERS:
        raise SocfwError(
            f"{path} asks for the external solver {name!r}, and a file may not choose a program to run. "
            f"Pass it yourself: load(..., solver=socfw.{record['class']}(solver=...))."
        )
    return solver


def load(
    path: files.Source,
    problem: Problem | None = None,
    *,
    method: Method | None = None,
    solver: Solver | None = None,
    process: Process | None = None,
) -> Solution:
    """Open a solution that `Solution.save` wrote, after checking that it was made for this problem.

    The file holds data only, so opening it runs no code of its author's.

    Args:
        path: The saved file.
        problem: The problem, with the parameters that it was solved with. A registered one may be left out.
        method: The method, if it was your own code.
        solver: The solver, if it was your own code or named an external program.
        process: The process, if it was your own code. If it is not fitted, it is fitted to the saved history.

    Returns:
        The solution, with its policy and value function, without solving again.

    Raises:
        SocfwError: The file is damaged, is of a newer format, or was made for another problem.

    Example:
        >>> import problems, socfw
        >>> solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 2.6], solver=socfw.Grid(points=21))
        >>> solution.save("rosp.socfw")
        >>> socfw.load("rosp.socfw").objective == solution.objective
        True
    """
    try:
        manifest, arrays = _read(path)
        model = Model(_problem(path, manifest["problem"], problem), manifest.get("accuracy", ACCURACY))
        if "process" in manifest:
            model = processes.rebuild(path, model, manifest["process"], arrays["process"], process)
        elif process is not None:
            raise SocfwError(f"{path} was solved without a process. Leave it out.")
        if changed := _mismatch(model, manifest["problem"], arrays["problem"]):
            raise SocfwError(
                f"{path} was made for a different problem or parameters ({manifest['problem']['class']}): they "
                f"differ in {changed}. Give the problem{' and the process' * bool(process)} as it was, or solve again."
            )
        method = as_method(method or decode(manifest["method"]["record"]) or UnsavedMethod(manifest["method"]["text"]))
        solver = solver or _solver(path, manifest["solver"], model.problem)
        if type(solver).__name__ != manifest["solver"]["class"]:
            raise SocfwError(f"{path} was made by {manifest['solver']['class']}, not {type(solver).__name__}.")
        solution = restore(solver, model, _beliefs(model, manifest, arrays["data"], method), arrays["solver"])
        complete(solution, solver, method)
        solution.objective, solution.atoms_error = float(manifest["objective"]), float(manifest.get("atoms_error", 0))
        if manifest.get("solver_error") is not None:
            solution.solver_error = float(manifest["solver_error"])
        solution.converged, solution.iterations, solution.message = (
            manifest[k] for k in ("converged", "iterations", "message")
        )
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        MemoryError,
        OSError,
    ) as error:
        if isinstance(error, SocfwError):
            raise
        raise SocfwError(
            f"{path} is not a saved solution, or is truncated or damaged ({error}). Save it again."
        ) from error
    if not solution.converged:
        warn("converged", f"The saved solution had not converged. {solution.message}")
    return solution
