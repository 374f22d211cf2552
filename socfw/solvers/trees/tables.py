"""Plans by one compiled pass backward over the look-ahead, for a problem with few states and few controls."""

from functools import cached_property

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import UnsupportedError
from ...expressions.graph import Term
from ...model.model import Model
from ...programs.program import Outcome
from ...programs.trees.tree import possible_atoms, weigh
from ...search import passes, slopes
from ...search.passes import CONTROLS, PRICE, Stages
from ...search.table import BIG_M, INFEASIBLE
from ...search.vertices import ALL, LATE, Vertices, vertices
from .hedging import Hedge, entering_from, spread_evenly

CELLS = 64  # of a continuous state
_FINE = 16  # places in each cell that the first decision may aim at, where it need not lie on a vertex
_MOST_KNOTS = 50_000  # with more, one decision takes seconds
_MOST_WORK = 4e6  # vertices tried at one level in one pass: with five levels, about what a program takes
_MOST_OUTCOMES = 64  # of the row after one that was seen, each of which takes a backup
_TIE = 1e-10  # of the values compared: closer decisions are equal but for rounding
_APART = 1e-8  # of the controls' size: closer decisions are the same


def _kind(model: Model, node: int, endings: dict[int, Term], cut: bool) -> Vertices:
    return vertices(model, node, endings[node]) if cut else model.derived(vertices, node)


def _least_action(controls: Array, values: Array) -> int:
    """The best row. Of equal ones, that with the smallest controls."""
    least = values.min()
    tied = np.flatnonzero(values <= least + _TIE * np.abs(values[values < INFEASIBLE]).max(initial=0.0))
    return int(tied[np.abs(controls[tied]).sum(axis=1).argmin()] if len(tied) > 1 else tied[0])


class Tables:
    """Raises `UnsupportedError` unless the horizon has no branches and a pass is possible. Threads may share it."""

    def __init__(self, model: Model, depth: int, endings: dict[int, Term], cells: int = CELLS) -> None:
        states, early, graph = model.states, model.controls.early, model.graph
        whole = bool(states.integer.all())
        spans = states.upper - states.lower
        if not model.bounded or not (whole or (states.size == 1 and spans[0] > 0)):
            raise UnsupportedError("A pass needs one bounded state, or bounded integer ones.")
        if any(len(row) > 1 for row in graph.successors):
            raise UnsupportedError("A pass needs a horizon with no branches.")
        lower = np.ceil(states.lower) if whole else states.lower.copy()
        counts = np.floor(states.upper) - lower + 1 if whole else np.array([cells + 1.0])
        if counts.prod() > _MOST_KNOTS:
            raise UnsupportedError("The states take too many values for a pass.")
        self.model, self.depth, self.endings, self.size = model, depth, endings, int(counts.prod())
        # A kind of stage is a node, and whether the plan is cut there.
        keys = [(int(node), False) for node in np.unique(model.alike)]
        keys += [(node, True) for node in endings if graph.exits[node] < 1]
        self.index, found = {key: k for k, key in enumerate(keys)}, [_kind(model, n, endings, cut) for n, cut in keys]
        memory = np.zeros((len(found), max(len(kind.memory) for kind in found)))
        for row, kind in zip(memory, found):
            row[: len(kind.memory)] = kind.memory
        firsts = np.array([kind.firsts for kind in found])
        firsts += (firsts[:, -1].cumsum() - firsts[:, -1])[:, None]
        self.stages = Stages(
            np.array([kind.function for kind in found]), memory, firsts,
            np.array([kind.shifting for kind in found]), np.concatenate([kind.slots for kind in found]),
            np.concatenate([kind.inverse for kind in found]), np.concatenate([kind.aims for kind in found]),
            early.copy(), model.stages[0].first_control, lower, np.ones(states.size) if whole else spans / cells,
            counts.astype(np.int64), whole, bool(model.controls.integer[early].all()),
        )  # fmt: skip
        self.exact = all(kind.exact for kind in found)
        self._rows: dict[int, tuple[Array, Array]] = {}

    @cached_property
    def quick(self) -> bool:
        """Whether a pass is expected to take less than a program."""
        s, sets = self.stages, np.diff(self.stages.firsts, axis=1)
        # A move seldom reaches more than a quarter of the knots.
        late, every = (sets[:, first] + sets[:, first + 1] * s.counts[0] / 4 for first in (LATE, ALL))
        work = late * (every if s.early.any() else 1) * np.where(s.shifting, 1, self.size)
        return bool(np.median(work) * self.depth <= _MOST_WORK)

    def rows(self, node: int) -> tuple[Array, Array]:
        """The kind of each row of a plan, and the discounted chance of reaching it from the row before."""
        if node not in self._rows:
            model, nodes, factors = self.model, [node], [1.0]
            while len(nodes) < self.depth and (moves := model.graph.successors[nodes[-1]]):
                ((child, chance),) = moves.items()
                nodes.append(child)
                factors.append(model.discount * chance)
            kinds = [self.index[int(alike), False] for alike in model.alike[nodes]]
            kinds[-1] = self.index.get((nodes[-1], True), kinds[-1])
            self._rows[node] = np.array(kinds), np.array(factors)
        return self._rows[node]

    def _backward(self, kinds: Array, factors: Array, *arrays: Array) -> Array | None:
        table, unbounded = passes.backward(self.stages, kinds, factors, *map(_plain, arrays))
        return None if unbounded else table

    def _following(self, asked: Hedge, atoms: Array) -> Array | None:
        """For each atom of the chain's first row, the table after that row."""
        chain, (kinds, factors) = asked.chain, self.rows(asked.node)
        assert chain is not None
        later = slice(1 + (asked.noise is not None), None)
        if not len(kinds[later]):
            return np.zeros((len(atoms), self.size))
        last, entering = np.zeros((len(chain.moves), self.size)), entering_from(chain, atoms)
        return self._backward(kinds[later], factors[later], chain.levels[1:], chain.moves, entering, last)

    def solve(self, asked: Hedge) -> Outcome | None:
        """None if the pass finds no feasible or no finite answer. A program then finds one, or says why not."""
        controls, values = self._before(asked) if asked.noise is None else self._after(asked)
        if not values.min(initial=np.inf) < INFEASIBLE:
            return None
        best = _least_action(controls, values)
        return Outcome("optimal", float(values[best]), controls[best].copy())

    def _before(self, asked: Hedge) -> tuple[Array, Array]:
        assert asked.chain is not None
        belief, kind = asked.believe(asked.chain.outcomes), self.rows(asked.node)[0][0]
        if (ahead := self._following(asked, belief.atoms)) is None:
            return np.empty(0), np.empty(0)
        fine = 1 if self.exact and belief.probabilities is not None and self.stages.shifting[kind] else _FINE
        choices, values = passes.before_noise(self.stages, kind, _plain(asked.state), _plain(belief.atoms), ahead, fine)
        return choices * self.stages.early, _averaged(belief, values)

    def _after(self, asked: Hedge) -> tuple[Array, Array]:
        assert asked.noise is not None
        (kinds, factors), table, early = self.rows(asked.node), np.zeros(self.size), self.stages.early
        if asked.chain is not None:
            atoms = asked.chain.outcomes[spread_evenly(asked.chain.outcomes, _MOST_OUTCOMES)]
            belief, chances = asked.believe(atoms), np.full(len(atoms), 1 / len(atoms))
            # The next row's early controls come before its outcomes, so those cannot be weighed after the backup.
            by_atom = belief.probabilities is None and not early.any()
            if belief.probabilities is not None:
                chances = belief.probabilities
            if by_atom or belief.probabilities is not None:
                atoms = belief.atoms
            if (ahead := self._following(asked, atoms)) is None:
                return np.empty(0), np.empty(0)
            entering = np.eye(len(atoms)) if by_atom else chances[None]
            if (found := self._backward(kinds[1:2], factors[1:2], atoms[None], entering, entering, ahead)) is None:
                return np.empty(0), np.empty(0)
            table = _averaged(belief, found.T) if by_atom else found[0]
        held = np.zeros(len(early))
        held[early] = asked.held
        case = _plain(asked.state), _plain(asked.noise), held, table
        decisions = passes.after_noise(self.stages, kinds[0], *case, 1 if self.exact else _FINE)
        return decisions[:, CONTROLS:], decisions[:, PRICE]

    @cached_property
    def merges(self) -> bool:
        """Whether `only_plan` may apply."""
        return self.exact and bool(self.stages.shifting.all()) and not self.model.has_integers

    def only_plan(self, node: int, state: Array, noises: Array) -> Outcome | None:
        """The exact first decision along one path of the noise. None unless there is just one."""
        kinds, factors = self.rows(node)
        decisions = slopes.first_decisions(self.stages, kinds, factors, _plain(noises), _plain(state))
        decisions = decisions[decisions[:, PRICE] < np.inf]
        if not len(decisions):
            return None
        values, controls = decisions[:, PRICE], decisions[:, CONTROLS:]
        best = values.argmin()
        tied = controls[values <= values[best] + _TIE * np.abs(values).max()]
        if np.abs(tied - controls[best]).max() > _APART * np.abs(controls).max():
            return None
        return Outcome("optimal", float(values[best]), controls[best])


def _plain(array: Array) -> Array:
    """A kernel is compiled for one kind of array."""
    return np.array(array, dtype=float, order="C")


def _averaged(belief: Belief, values: Array) -> Array:
    """Each row of values on the atoms. It is infeasible if it is so under an atom that can happen."""
    if belief.probabilities is not None:
        return values @ belief.probabilities
    possible, found = possible_atoms(belief), np.full(len(values), BIG_M)
    if (feasible := (values[:, possible] < INFEASIBLE).all(axis=1)).any():
        costs = values[feasible][:, possible]
        found[feasible] = (weigh(belief, costs, possible) * costs).sum(axis=1)
    return found


def tables_for(model: Model, depth: int, endings: dict[int, Term], cells: int = CELLS) -> Tables | None:
    try:
        return Tables(model, depth, endings, cells) if endings else model.derived(_plain_tables, depth, cells)
    except UnsupportedError:
        return None


def _plain_tables(model: Model, depth: int, cells: int) -> Tables:
    return Tables(model, depth, {}, cells)
