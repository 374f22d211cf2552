"""Reads a saved solution back. The file supplies data only."""

import io
import json
import zipfile
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from ...ambiguity.base import Belief, Method
from ...ambiguity.beliefs import renewable, under_chances
from ...ambiguity.methods import as_method
from ...ambiguity.moves import with_moves
from ...arrays import Array
from ...control.rows import fits_itself
from ...errors import SocfwError, warn
from ...model.fingerprint import differences
from ...model.model import ACCURACY, Model
from ...model.policy import Policy
from ...model.problem import Problem
from ...noise.distributions import Discrete
from ...processes.base import Process
from ...solvers.base import UNCONVERGED, Solution, Solver, Status, why_not_converged
from ...solvers.choice import restore
from .. import files
from ..registry import registered_class
from . import controllers, parts, processes
from .controllers import Given, Unsolved
from .encoding import decode
from .parts import UnsavedMethod, problem_parameters
from .saving import FORMAT, MANIFEST, VERSION

_LIMIT = 2**32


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
        groups: dict[str, dict[str, Array]] = {"solver": {}, "problem": {}, "data": {}, "process": {}, "controller": {}}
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
            "Give the problem: load(path, problem), or --problem with its file.py:Class or its JSON file."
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
    if model.has_chances:
        if isinstance(method, UnsavedMethod):
            method.refuse(np.empty(0))
        return under_chances(model, as_method(method), [made[node].data for node in manifest["data_nodes"]])
    beliefs = renewable(model, method, [made[node] for node in manifest["data_nodes"]])
    if "moves" not in arrays:
        return beliefs
    if not isinstance(method, UnsavedMethod):
        return with_moves(model, as_method(method), beliefs)
    lost = replace(beliefs[0], weigh=method.refuse, probabilities=None)
    return [
        replace(belief, onward=lost if onward else None, opening=lost if opening else None)
        for belief, (onward, opening) in zip(beliefs, arrays["moves"])
    ]


def _model(
    path: Any, manifest: dict[str, Any], arrays: dict[str, dict[str, Array]], base: Model, process: Process | None
) -> Model:
    """The model that was solved, after checking that it is the same."""
    model = base
    if "process" in manifest:
        model = processes.rebuild(path, base, manifest["process"], arrays["process"], process)
    elif process is not None and "solver" in manifest:
        raise SocfwError(f"{path} was solved without a process. Leave it out.")
    if changed := _mismatch(model, manifest["problem"], arrays["problem"]):
        raise SocfwError(
            f"{path} was made for a different problem or parameters ({manifest['problem']['class']}): they "
            f"differ in {changed}. Give the problem{' and the process' * bool(process)} as it was, or solve again."
        )
    return model


def _solution(
    path: Any, manifest: dict[str, Any], arrays: dict[str, dict[str, Array]], model: Model, given: Given
) -> Solution:
    method = parts.rebuild_method(manifest["method"], given.method)
    solver = parts.rebuild_solver(path, manifest["solver"], model.problem, given.solver)
    solution = restore(solver, model, _beliefs(model, manifest, arrays["data"], method), arrays["solver"])
    saved = {"objective": float(manifest["objective"]), "atoms_error": float(manifest.get("atoms_error", 0))}
    if manifest.get("solver_error") is not None:
        saved["solver_error"] = float(manifest["solver_error"])
    solution = solution._replace(solver=solver, method=method, iterations=manifest["iterations"], **saved)
    return solution._ended(_status(manifest), manifest["message"])


def _status(manifest: dict[str, Any]) -> Status:
    """Formats 1 and 2 say only whether it converged."""
    if manifest["converged"]:
        return Status.CONVERGED
    return Status(manifest["status"]) if manifest.get("status") in UNCONVERGED else Status.NOT_CONVERGED


def _opened(path: Any, problem: Problem | None, given: Given) -> Solution:
    manifest, arrays = _read(path)
    record, accuracy = manifest.get("controller"), manifest.get("accuracy", ACCURACY)
    if isinstance(problem, Problem) and manifest.get("step"):
        problem = problem.at_step(float(manifest["step"]))
    training = record and record["training"]
    # A controller starts each refit from the problem as it was given, which for one that fits itself is not the solved.
    built = manifest["problem"] | ({"parameters": training["parameters"]} if training else {})
    base = Model(_problem(path, built, problem), accuracy)
    solved = Model(_problem(path, manifest["problem"], problem), accuracy) if built != manifest["problem"] else base
    if fits_itself(base.problem) and training and _mismatch(solved, manifest["problem"], arrays["problem"]):
        solved = Model(
            controllers.fitted_problem(record, arrays["controller"], base.problem) or solved.problem, accuracy
        )
    if "solver" not in manifest:
        _model(path, manifest, arrays, solved, None)
        return Unsolved(controllers.rebuild(path, manifest["controller"], arrays["controller"], base, None, given))
    process = given.process
    if process is None and training and training["process"] and training["process"]["table"]:
        process = processes.rebuild_unfitted(path, training["process"], arrays["controller"], None)
    # A controller's own method may be one that tunes itself. The solution's is then the one that it chose.
    own = given._replace(method=None) if training and manifest["method"]["record"] else given
    solution = _solution(path, manifest, arrays, _model(path, manifest, arrays, solved, process), own)
    if not record:
        return solution
    return controllers.rebuild(path, record, arrays["controller"], base, solution, given)._paired_with(solution)


def load(
    path: files.Source,
    problem: Problem | None = None,
    *,
    method: Method | Policy | None = None,
    solver: Solver | None = None,
    process: Process | None = None,
) -> Solution:
    """Open a saved solution or controller, after checking that it was made for this problem.

    The file holds data only, so opening it runs no code of its author's.

    Args:
        path: The saved file.
        problem: The problem, with the parameters that it was solved with. A registered one may be left out.
        method: The method or the controller's fixed policy, if it was your own code.
        solver: The solver, if it was your own code or named an external program.
        process: The process, if it was your own code. If it is not fitted, it is fitted to the saved history.
            A `Forecast` gives a saved one its function again, or a newer table.

    Returns:
        The solution, with its policy, its value function and its `controller`, without solving again.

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
        solution = _opened(path, problem, Given(method, solver, process))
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
        warn("converged", f"The saved solution had not converged. {why_not_converged(solution)}")
    return solution
