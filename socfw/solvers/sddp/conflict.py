"""Says why the initial state has no feasible policy, by tracing feasibility cuts back to the user's constraints."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import InfeasibleError
from ...model.model import Model
from ...programs.conflicts import describe, find_conflict
from ...programs.engine import Engine
from ...programs.program import Program
from .cuts import Cuts
from .feasibility import InfeasibleState, Unsolved, with_state_between

_MOST_TRACED = 400
# To find what a cut rests on, it is broken by a share of the violation that first called for it.
# A breach that is within the solver's tolerance gives way to the next.
_BREACHES = (1e-3, 1.0, 1e3)


def _as_it_was(held: Cuts, count: int, atom: Array) -> tuple[Program, list[int]]:
    """A stage's constraints with its first `count` feasibility cuts, and which of those are its last rows."""
    earlier = Cuts(held.model, held.node, 0.0, held.sizes)
    earlier.feasibility = held.feasibility[:count]
    earlier.select(np.empty(0, dtype=int))
    start = held.model.states.initial
    program = earlier.resolver.program_at(held.program.numbers(start[None], atom[None]), 0, start, start)
    return earlier.constraints(program), earlier.tightest()


def _breaking(program: Program, cut: Array, state: Array) -> Program:
    """The program with a last row that breaks the cut, which makes the constraints that imply it conflict."""
    if not cut[1:].any():
        return program
    row = sparse.csr_array(np.r_[cut[1:], np.zeros(len(program.cost) - len(state))][None])
    for share in _BREACHES:
        broken = program.with_rows(row, np.array([share * (cut[0] + cut[1:] @ state) - cut[0]]), np.array([np.inf]))
        if Engine().solve(broken, cold=True).status == "infeasible":
            break
    return broken


def _untraced(held: Cuts, cut: int, traced: set[tuple[int, int]]) -> int | None:
    """The feasibility cut to trace for this one. A cycle repeats a cut at each turn: its last and first will do."""
    parallel = np.flatnonzero((held.feasibility[:, 1:] == held.feasibility[cut, 1:]).all(axis=1)).tolist()
    if held.model.graph.cyclic and any((held.node, k) in traced for k in parallel):
        cut = parallel[0]
    return None if (held.node, cut) in traced else cut


def no_feasible_policy(
    model: Model, beliefs: Sequence[Belief], cuts: Sequence[Cuts], failure: InfeasibleState
) -> InfeasibleError:
    """The error for a `failure` at the initial state."""
    names: list[tuple[str, int]] = []
    cases, traced, start = list[str](), set[tuple[int, int]](), model.states.initial
    first = np.r_[failure.node, failure.case, len(cuts[failure.node].feasibility), start]
    pending: list[tuple[Array, Array | None]] = [(first, None)]
    while pending and len(cases) < _MOST_TRACED:
        origin, cut = pending.pop()
        (node, atom, count), state = origin[:3].astype(int).tolist(), origin[3:]
        held, noise = cuts[node], beliefs[node].atoms[atom]
        stage, (program, planes) = held.program, _as_it_was(held, count, noise)
        program = with_state_between(program, start, start) if cut is None else _breaking(program, cut, state)
        cases.append(stage.stage.where(state, noise))
        for kind, index in find_conflict(program):
            if kind != "row":
                if cut is None and index < len(start):
                    names.append((f"the initial value of {model.states.labels[index]!r}", stage.stage.node))
                elif index < stage.width:
                    names.append((stage.bound_name(index, kind), stage.stage.node))
            elif index < stage.height:
                names.append((stage.row_names[index], stage.stage.node))
            elif index < stage.height + len(planes):
                if (k := _untraced(held, planes[index - stage.height], traced)) is not None:
                    traced.add((node, k))
                    pending.append((held.origins[k], held.feasibility[k]))
    # The user's own constraints first, in case the list is cut short.
    names.sort(key=lambda name: not name[0].startswith("constraint"))
    more = ", and others further on" if pending else ""
    listed = f" These cannot all hold: {describe(names)}{more}." if names else ""
    later = f" The trouble begins at {cases[-1]}." if len(cases) > 1 else ""
    return InfeasibleError(
        f"No policy is feasible from the initial state: every decision fails, then or later, at {cases[0]}.{later}"
        f"{listed} Relax a constraint, start from another state, or add recourse, such as spill or a priced deficit."
    ).about(failure.stage)


def require_finite_cost(failure: Unsolved, lower: Array, upper: Array) -> None:
    """Raise `InfeasibleError` if the failed stage must take log(0), or the like, from every state in the box.

    The box must hold every state at which the policy can meet that stage.
    """
    if Engine().is_forced_to_pole(with_state_between(failure.program, lower, upper)):
        raise InfeasibleError(
            f"No policy is feasible from the initial state: every decision has an infinite cost, then or later, at "
            f"{failure.where}. The constraints leave no positive argument for a log or a negative power. Relax a "
            "constraint, start from another state, or add a small constant to that argument."
        ) from None
