"""Writes a solution as a zip archive of JSON and NumPy arrays. docs/files.md describes the format."""

import inspect
import io
import json
import zipfile
from typing import Any

import numpy as np

from ... import __version__
from ...ambiguity.finite_family import FiniteFamily
from ...ambiguity.methods import DOO, DRO
from ...ambiguity.moves import weighs_moves
from ...arrays import Array
from ...errors import SocfwError
from ...model.fingerprint import take_fingerprint
from ...model.problem import parameters
from ...noise.distributions import bind
from ...noise.joined.model import JoinedModel
from ...solvers.base import Solution
from ...solvers.grid.solver import Grid
from ...solvers.trees.receding import RecedingHorizon
from ...writing import write_atomically
from ..registry import registered_name
from . import processes
from .encoding import NotData, encode, encode_terminal

FORMAT, VERSION = "socfw-solution", 2
MANIFEST = "solution.json"


def _as_data(value: Any) -> Any:
    try:
        return encode(value)
    except NotData:
        return None


def _as_text(error: float) -> float | str:
    return error if np.isfinite(error) else "inf"  # JSON has no infinity


def problem_parameters(problem: Any) -> tuple[dict[str, Any], bool]:
    """Those that are plain data, and whether they are enough to build the problem again."""
    given = parameters(problem)
    kept = {name: _as_data(value) for name, value in given.items() if value is None or _as_data(value) is not None}
    takes = [] if type(problem).__init__ is object.__init__ else list(inspect.signature(type(problem)).parameters)
    return kept, set(takes) <= kept.keys()


def _method(solution: Solution) -> Any:
    """The method as data, or None if it is code. A family's members are saved as their atoms."""
    method = solution.method
    if type(method) in (DRO, DOO) and isinstance(method, DRO | DOO) and type(method.ambiguity) is FiniteFamily:
        members = [bind(member, solution.model.noises.labels).discrete() for member in method.ambiguity.members]
        method = type(method)(FiniteFamily(members), moves=method.moves)
    return _as_data(method)


def _solver(solution: Solution) -> Any:
    """The solver as data, or None if it is code. A terminal value is saved as arithmetic."""
    solver = solution.solver
    if type(solver) is RecedingHorizon:
        model = solution.model
        record = encode(RecedingHorizon(lookahead=solver.depth(model), solver=solver.solver))
        if solver.terminal:
            record["options"]["terminal"] = encode_terminal(
                list(model.base.states.shapes), solver.terminal_terms(model)
            )
        return record
    if type(solver) is Grid and _as_data(solver) is None:
        return encode(Grid(scan=solver.scan))
    return _as_data(solver)


def save(solution: Solution, path: Any) -> None:
    if solution.solver is None:
        raise SocfwError("Only a solution that socfw.solve returned can be saved.")
    model, beliefs = solution.model, solution.beliefs
    arrays: dict[str, Array] = {f"solver/{name}": array for name, array in solution.arrays().items()}
    arrays |= {f"problem/{name}": array for name, array in take_fingerprint(model, [b.atoms for b in beliefs]).items()}
    # Nodes that share a belief store it once, under the first of them.
    owners: dict[int, int] = {}
    nodes = [owners.setdefault(id(belief), node) for node, belief in enumerate(beliefs)]
    for node in owners.values():
        belief = beliefs[node]
        parts = {
            "values": belief.data.values,
            "weights": belief.data.probabilities,
            "atoms": belief.atoms,
            "probabilities": belief.probabilities,
        }
        arrays |= {f"data/{name}_{node}": array for name, array in parts.items() if array is not None}
    if weighs_moves(beliefs):
        arrays["data/moves"] = np.array([[bool(belief.onward), bool(belief.opening)] for belief in beliefs])
    settings, complete = problem_parameters(model.problem)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "problem": {
            "class": type(model.problem).__name__,
            "registered": registered_name(type(model.problem)) if complete else None,
            "parameters": settings,
        },
        "method": {
            "text": repr(solution.method),
            "record": _method(solution),
            "convex": all(b.convex for b in beliefs),
        },
        "solver": {"class": type(solution.solver).__name__, "record": _solver(solution)},
        "data_nodes": nodes,
        "objective": solution.objective,
        "accuracy": model.accuracy,
        # An error that nobody has asked for yet may be costly, and can be found after loading.
        "solver_error": _as_text(solution.solver_error) if "solver_error" in vars(solution) else None,
        "atoms_error": _as_text(solution.atoms_error),
        "converged": bool(solution.converged),
        "iterations": int(solution.iterations),
        "message": solution.message,
    }
    if isinstance(model, JoinedModel):
        manifest["process"], kept = processes.describe(model)
        arrays |= {f"process/{name}": array for name, array in kept.items()}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            if np.asarray(array).dtype.hasobject:
                raise SocfwError(f"{name} is not an array of numbers, so it cannot be saved.")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    write_atomically(path, content.getvalue())
