"""Solves with a process's chain as further nodes, where its memory cannot be states.

A price times a decision is not convex, so SDDP needs this. The chain is the grid's where the memory is small and tells
the noise. Otherwise it is a lattice that is fitted to simulated paths.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import timing
from ..ambiguity.base import Belief
from ..ambiguity.methods import SDP, form_beliefs
from ..arrays import TINY, Array
from ..errors import SocfwError, UnsupportedError, collect_warnings
from ..noise.distributions import Discrete, Distribution
from ..reductions.lattice import LEAST_CHANCE, lattice_model
from ..reductions.memory import MemoryModel
from ..reductions.regimes import RegimeModel, Regimes
from ..search.lattice import Lattice
from .base import Solution, Solver, Status
from .choice import solve_beliefs
from .grid.memory.chain import ChainStage, chain_on, left_over, reachable, visits_to
from .grid.memory.visits import visits_of
from .grid.reach import memory_spacing, memory_span
from .grid.refinement.knots import merged
from .sddp.solver import SDDP
from .trees.receding import RecedingHorizon

# Knots on each of the memory's axes, by their number; or else regimes. A solver that is named gets the second.
_KNOTS, _REGIMES = {1: (9, 17, 33, 65, 129, 257), 2: (5, 7, 11, 15)}, (8, 16, 32, 64)
_MOST_NODES = 1000  # of all stages together: SDDP's work grows with their number
_REACH = 0.15  # a chain with twice the knots reaches 2 to this power times as far, so two do not miss the same tail
_PROBED_STAGES, _PROBED_PATHS = 6, 4000
_ROUGHLY = 1e-3  # of the visits, which only weigh evidence
_SAME_KNOT = 1e-9  # of the span


class _OnChain(NamedTuple):
    """A solution on one chain. `chain` is None for a fitted lattice."""

    solution: Solution
    chain: list[ChainStage] | None


def solve_on_regimes(
    model: MemoryModel, beliefs: Sequence[Belief], solver: Solver | None, refusal: UnsupportedError, direct: bool
) -> Solution:
    """`refusal` is why the solver did not take the model as it is."""
    if solver is not None and not isinstance(solver, SDDP):
        raise refusal
    if any(belief.ambiguous for belief in beliefs):
        raise UnsupportedError(
            f"{refusal}\nReplacing {model.process!r} by a few regimes would avoid that, but would leave DRO and DOO "
            "no innovations to act on. Use SDP or MPC, or socfw.Grid if the problem has few states and controls."
        ) from None
    counts = _counts(model)
    solution, chain = _solved(model, beliefs, solver, counts[1], direct)
    if solver is not None:
        return solution._replace(atoms_error=partial(_error, model, beliefs, chain, counts[0], []))
    moves: list[float] = []
    solution = solution._replace(atoms_error=_error(model, beliefs, chain, counts[0], moves, solution))
    for before, count in zip(counts[1:], counts[2:]):
        nodes = solution.model.graph.size * (count / before) ** (len(chain[0].nodes.axes) if chain else 1)
        if not solution.converged or solution.accepts(solution.error) or nodes > _MOST_NODES:
            break
        try:
            timing.check()
            finer, chain = _solved(model, beliefs, None, count, direct)
        except timing.OutOfTime:
            break
        if timing.left() <= 0 and not finer.converged:
            break
        moves.append(abs(finer.objective - solution.objective))
        solution = finer._replace(atoms_error=_error(model, beliefs, chain, 0, moves, finer))
    if not solution.converged or solution.accepts(solution.error):
        return solution
    return solution._ended(
        Status.INACCURATE,
        f"Of the error, {solution.atoms_error:.2g} comes from replacing the process by {solution.summary()['regimes']} "
        "regimes a stage. Accept a looser accuracy, and evaluate the policy under the process.",
    )


def _tabled(model: MemoryModel) -> bool:
    return model.tells_noise and model.states.size - model.held in _KNOTS and not model.process.layout.integer.any()


def _counts(model: MemoryModel) -> tuple[int, ...]:
    return _KNOTS[model.states.size - model.held] if _tabled(model) else _REGIMES


def _nodes(model: MemoryModel, beliefs: Sequence[Belief], count: int) -> Lattice:
    own, axes = model.process.layout, dict[int, Array]()
    spans, tree = memory_span(model, np.array([own.lower, own.upper])), reachable(model, beliefs, count)
    for lags in model.factors:
        spacing, k = memory_spacing(model, lags[0], spans[:, lags[0]]), lags[0]
        span = spacing.centre + (spans[:, k] - spacing.centre) * (count / _counts(model)[0]) ** _REACH
        span = np.clip(span, *np.sort([spans[:, k], model.usual_memory[1][:, k]], axis=None)[[0, -1]])
        knots = spacing.knots(span.clip(own.lower[k], own.upper[k]), count)
        extra = tree[:, lags].ravel() if own.size == 1 else np.empty(0)
        axes |= dict.fromkeys(lags, merged(knots, extra, min(_SAME_KNOT * np.ptp(knots), 0.5)))
    return Lattice([axes[k] for k in range(own.size)])


def _as_regimes(model: MemoryModel, chain: Sequence[ChainStage]) -> RegimeModel:
    """Each of the chain's cases is a regime."""
    timeline, nodes = model.timeline, chain[0].nodes
    by_phase = dict(zip(timeline.phases, chain))
    stages = [by_phase.get(phase, chain[0]) for phase in range(len(timeline.seasons))]
    tables = [stage.average.matrix.scipy(nodes.size).toarray() for stage in stages]
    moves = [tables[timeline.following(phase)] + LEAST_CHANCE for phase in range(len(stages))]
    rows = [np.hstack([stage.cases[0][:, model.order], nodes.points]) for stage in stages]
    scales = np.mean([part.std(axis=0) for part in rows], axis=0)
    scales = np.where(scales > 0, scales, 1.0)
    noises: list[list[Distribution]] = [[Discrete(row[None, : len(model.order)]) for row in part] for part in rows]
    first = nodes.spread(model.process.latest[None], np.ones(1)) @ tables[timeline.first]
    moves = [table / table.sum(axis=1, keepdims=True) for table in moves]
    regimes = Regimes(first / first.sum(), moves, noises, [part / scales for part in rows], scales)
    return RegimeModel(model.base, model.process, model.start, regimes)


def _solved(
    model: MemoryModel, beliefs: Sequence[Belief], solver: Solver | None, count: int, direct: bool = False
) -> _OnChain:
    chain = chain_on(model, beliefs, _nodes(model, beliefs, count)) if _tabled(model) else None
    if chain:
        regimes = _as_regimes(model, chain)
    else:
        believed = [belief.data.like(belief.atoms, belief.probabilities) for belief in beliefs]
        regimes = lattice_model(model, believed, count, seed=count)
    return _OnChain(solve_beliefs(regimes, form_beliefs(SDP(), regimes.data), solver, direct), chain)


def _error(
    model: MemoryModel,
    beliefs: Sequence[Belief],
    chain: list[ChainStage] | None,
    coarser: int,
    moves: list[float],
    solution: Solution,
) -> float:
    """From the `moves` between chains, to which that from a `coarser` one is added. A forecast has its plan."""
    solver = solution.solver.afresh() if isinstance(solution.solver, SDDP) else solution.solver
    try:
        with collect_warnings():
            if all(len(belief.atoms) == 1 for belief in beliefs):
                plan = solve_beliefs(model, beliefs, RecedingHorizon())
                return abs(solution.objective - plan.objective) + plan.error
            if coarser:
                moves.append(abs(solution.objective - _solved(model, beliefs, solver, coarser).solution.objective))
            counts = _counts(model)
            shrinks = ((counts[1] - 1) / (counts[0] - 1)) ** (2 if chain else 1)
            return left_over(moves, shrinks) + _missed(model, chain, solution)
    except SocfwError:
        return np.inf


def _missed(model: MemoryModel, chain: list[ChainStage] | None, solution: Solution) -> float:
    """What the regimes miss of v at the initial state under the process's own noise, with one regime's cost-to-go."""
    regimes, total = solution.model, 0.0
    assert isinstance(regimes, RegimeModel)

    def cost(node: int, noises: Array) -> Array:
        return solution.stage_costs(node, np.tile(regimes.states.initial, (len(noises), 1)), noises)

    paths = [] if chain else model.draws(_PROBED_PATHS, model.sampled_stages, 0)
    visits = visits_to(chain) if chain else _regime_visits(regimes)
    for places in np.array_split(np.arange(model.graph.size), min(model.graph.size, _PROBED_STAGES)):
        place = int(places[len(places) // 2])
        first, mass = regimes.firsts[place], visits[place]
        share = sum(visits[k].sum() for k in places) / max(mass.sum(), TINY)
        if chain:
            usual = first + int(chain[place].average.spread(mass).argmax())
            total += share * chain[place].missed(mass, partial(cost, usual))
        elif mass.any():
            # A regime is the mean of its rows, so it misses whatever bends the cost among them.
            phase, at = model.timeline.phases[place], partial(cost, first + int(mass.argmax()))
            _, noises, memory = next(rows for rows in reversed(paths) if rows.phase == phase)
            noises, nearest = noises[:-2, model.columns], regimes.regime(phase, memory[:-2], noises[:-2])
            means = np.vstack([given.discrete().values for given in regimes.data[first : first + len(mass)]])
            total += share * mass.sum() * abs(float(np.mean(at(noises) - at(means)[nearest])))
    return total


def _regime_visits(model: RegimeModel) -> list[Array]:
    """For each place, the discounted visits to its regimes."""
    onward = [lambda mass: mass] * model.graph.size
    visits = visits_of(model, onward, model.graph.initial[:, None], _ROUGHLY / model.duration)[:, 0]
    return np.split(visits, model.firsts[1:-1])
