"""Writes a solution and its controller as a zip of JSON and NumPy arrays. docs/inside-files.md describes the format."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from ... import __version__
from ...ambiguity.moves import weighs_moves
from ...arrays import Array
from ...control.controller import Controller
from ...errors import SocfwError
from ...model.fingerprint import take_fingerprint
from ...model.model import Model
from ...solvers.base import Solution
from ...solvers.trees.receding import RecedingHorizon
from ...writing import write_atomically
from ..registry import registered_name
from . import controllers, parts, processes

FORMAT, VERSION = "socfw-solution", 3
MANIFEST = "solution.json"


def _as_text(error: float) -> float | str:
    return error if np.isfinite(error) else "inf"  # JSON has no infinity


def _solver_error(solution: Solution) -> float | str | None:
    """None if nobody has asked for it yet: it may be costly, and can be found after loading."""
    if solution._stated_error is not None:
        return _as_text(max(0.0, solution._stated_error - solution.atoms_error))
    return _as_text(solution.solver_error) if solution._error_is_known else None


def _named(group: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {f"{group}/{name}": array for name, array in arrays.items()}


def _problem(model: Model, noises: list[Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    settings, complete = parts.problem_parameters(model.problem)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "problem": {
            "class": type(model.problem).__name__,
            "registered": registered_name(type(model.problem)) if complete else None,
            "parameters": settings,
        },
        "accuracy": model.accuracy,
    }
    return manifest, _named("problem", take_fingerprint(model, noises))


def _solution(solution: Solution) -> tuple[dict[str, Any], dict[str, Array]]:
    model, beliefs, solver = solution.model, solution.beliefs, solution.solver
    if solver is None:
        raise SocfwError("Only a solution that socfw.solve returned can be saved.")
    manifest, arrays = _problem(model, [belief.atoms for belief in beliefs])
    arrays |= _named("solver", solution.arrays())
    # Nodes that share a belief store it once, under the first of them.
    owners: dict[int, int] = {}
    nodes = [owners.setdefault(id(belief), node) for node, belief in enumerate(beliefs)]
    for node in owners.values():
        belief = beliefs[node]
        held = {
            "values": belief.data.values,
            "weights": belief.data.probabilities,
            "atoms": belief.atoms,
            "probabilities": belief.probabilities,
        }
        arrays |= {f"data/{name}_{node}": array for name, array in held.items() if array is not None}
    if weighs_moves(beliefs):
        arrays["data/moves"] = np.array([[bool(belief.onward), bool(belief.opening)] for belief in beliefs])
    manifest |= {
        "method": parts.describe_method(solution.method, model) | {"convex": all(b.convex for b in beliefs)},
        "solver": parts.describe_solver(
            solver, model, solver.depth(model) if type(solver) is RecedingHorizon else None
        ),
        "data_nodes": nodes,
        "objective": solution.objective,
        "solver_error": _solver_error(solution),
        "atoms_error": _as_text(solution.atoms_error),
        "converged": bool(solution.converged),
        "status": str(solution.status),
        "iterations": int(solution.iterations),
        "message": solution.message,
    }
    if model.process is not None:
        manifest["process"], kept = processes.describe(model)
        arrays |= _named("process", kept)
    return manifest, arrays


def _write(path: Any, solution: Solution | None, controller: Controller) -> None:
    if solution is None:
        model = controller.trainer.model
        manifest, arrays = _problem(model, [np.ones((1, model.noises.size))] * model.graph.size)
    else:
        manifest, arrays = _solution(solution)
    latest, process = controller.trainer.latest, solution.process if solution else None
    rows = latest.rows if latest else process.history if process else controller._judged_on
    manifest["step"] = controller.reading.get("step") if rows is None else rows.clock.hours
    manifest["controller"], kept = controllers.describe(controller, solution)
    arrays |= _named("controller", kept)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            if np.asarray(array).dtype.hasobject:
                raise SocfwError(f"{name} is not an array of numbers, so it cannot be saved.")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    write_atomically(path, content.getvalue())


def save(solution: Solution, path: Any) -> None:
    _write(path, solution, solution.controller)


def save_controller(controller: Controller, path: Any) -> None:
    _write(path, controller.solution, controller)
