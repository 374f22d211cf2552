"""A first lower bound on each node's future cost, before there are any cuts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import InfeasibleError, SocfwError
from ...model.model import Model
from ...programs.lowering.stage import stage_program
from ...programs.resolver import Resolver

# On a cycle, a side of a reachable box that still grows after this many rounds is given up.
_WIDENINGS = 12
# A provisional first bound starts this many times below the costs in sight, and falls by the same factor.
PROVISIONAL_FACTOR = 100.0
# A first bound proved twice may differ by this share of the objective, through the stage solver's tolerance.
_SAME_BOUND = 1e-6


class FirstBounds(NamedTuple):
    """For each node, a lower bound on the discounted cost that follows it. `provisional` marks the unproved."""

    levels: Array
    provisional: Array


def _lowest(model: Model, node: int, atoms: Array, box: Array, direction: Array | None = None) -> float:
    """The least stage cost, or the least `direction` . next state, from any state in the box.

    It is infinite where no state in the box can meet every atom: no feasible policy enters there.
    """
    if (box[0] > box[1]).any():
        return np.inf
    program = stage_program(model, node)
    numbers = program.numbers(np.tile(model.states.initial, (len(atoms), 1)), atoms)
    if direction is not None:
        cost = np.zeros(numbers.cost.shape)
        cost[:, program.next] = direction
        numbers = numbers._replace(cost=cost, offset=0 * numbers.offset, squares=0 * numbers.squares)
    lower, upper = (np.tile(side, (len(atoms), 1)) for side in box)
    try:
        resolver = Resolver(program, np.empty(0), np.empty(0), np.empty(0))
        return float(resolver.solve(lower, atoms, numbers, upper_states=upper).values.min())
    except InfeasibleError:
        return np.inf
    except SocfwError:
        return -np.inf


def _image(model: Model, node: int, belief: Belief, box: Array) -> Array:
    """A box around the states that the node can pass on, under the atoms or the data."""
    units, found = np.eye(model.states.size), []
    samples = [belief.atoms]
    if not np.array_equal(belief.atoms, belief.data.values):
        samples.append(belief.data.values)
    for atoms in samples:
        found.append([[s * _lowest(model, node, atoms, box, s * unit) for unit in units] for s in (1, -1)])
    return np.array([np.min(found, axis=0)[0], np.max(found, axis=0)[1]])


def reachable_boxes(model: Model, beliefs: Sequence[Belief]) -> Array:
    """For each node, a box around the states at which it can be entered.

    On a cycle a side that grows is moved ever further, until the boxes contain their own images.
    """
    graph, layout = model.graph, model.states
    boxes, outward = np.tile(layout.initial, (graph.size, 2, 1)).astype(float), np.array([[-1.0], [1.0]])
    order = range(graph.size) if graph.backward_order is None else graph.backward_order[::-1]
    stale, growths = np.ones(graph.size, dtype=bool), np.zeros(boxes.shape)
    while stale.any():
        for node in order:
            if not stale[node] or not graph.successors[node]:
                stale[node] = False
                continue
            stale[node], image = False, _image(model, node, beliefs[node], boxes[node])
            for child in graph.successors[node]:
                grows = outward * image > outward * boxes[child]
                growths[child] += grows * graph.cyclic
                with np.errstate(invalid="ignore"):
                    beyond = (image - boxes[child]) * (2 ** growths[child] - 1)
                sides = np.where(np.isinf(image) | (growths[child] > _WIDENINGS), outward * np.inf, image + beyond)
                sides = np.clip(np.where(grows, sides, boxes[child]), layout.lower, layout.upper)
                stale[child] |= (sides != boxes[child]).any()
                boxes[child] = sides
    return boxes


def following(model: Model, totals: Array) -> Array:
    """For each node, the discounted expectation of its successors' `totals`."""
    return np.array([model.discount * sum(p * totals[n] for n, p in row.items()) for row in model.graph.successors])


def _size_of_costs(model: Model, beliefs: Sequence[Belief]) -> float:
    """The largest stage cost at the initial state, or failing that the largest coefficient times a state."""
    start, costs, coefficients = model.states.initial, [0.0], [0.0]
    for node, belief in enumerate(beliefs):
        costs.append(abs(_lowest(model, node, belief.atoms, np.array([start, start]))))
        numbers = stage_program(model, node).numbers(np.tile(start, (len(belief.atoms), 1)), belief.atoms)
        coefficients.append(np.abs(numbers.cost).max() * (np.abs(start).max() or 1.0))
    return max(cost for cost in costs if cost < np.inf) or max(coefficients) or 1.0


def first_bounds(model: Model, beliefs: Sequence[Belief], bound: float | None) -> FirstBounds:
    """No stage can cost less than it does from its best state under its best noise.

    All states count where that gives a bound, so that values hold off the paths too; otherwise the
    reachable ones. The user's `bound` is a claim: it can lower a first bound or size a provisional one,
    but a first bound that rested on it would hide the evidence against it.
    """
    graph = model.graph
    entered = sorted({child for row in graph.successors for child in row})
    least, everywhere = np.zeros(graph.size), np.array([model.states.lower, model.states.upper])
    least[entered] = [_lowest(model, node, beliefs[node].atoms, everywhere) for node in entered]
    claimed = following(model, np.full(graph.size, model.sign * (bound or 0.0)))
    if unbounded := np.flatnonzero(least == -np.inf).tolist():
        boxes = reachable_boxes(model, beliefs)
        least[unbounded] = [_lowest(model, node, beliefs[node].atoms, boxes[node]) for node in unbounded]
    levels = following(model, graph.accumulate(np.where(np.isfinite(least), least, 0.0), model.discount))
    if unbounded and bound is not None:
        levels = np.minimum(levels, claimed)
    provisional = following(model, graph.accumulate(1.0 * (least == -np.inf), model.discount)) > 0
    if provisional.any():
        depth = 2 * abs(bound) if bound else PROVISIONAL_FACTOR * model.duration * _size_of_costs(model, beliefs)
        levels = np.where(provisional, np.minimum(levels, 0.0) - depth, levels)
    return FirstBounds(levels, provisional)


def unproved(model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> Array:
    """Which first bounds are provisional. The first file format does not say, and may hold a user's bound."""
    if "provisional" in arrays:
        return arrays["provisional"]
    proved, stored = first_bounds(model, beliefs, None), arrays["floors"]
    size = np.abs(np.r_[stored, arrays["history"][-1:, 1]]).max()
    return proved.provisional | (stored > proved.levels + _SAME_BOUND * size)
