"""A node's outer approximation of the cost that follows it, and of the states that it may pass on."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...ambiguity.base import Belief
from ...arrays import Array, lengthened
from ...errors import SocfwError
from ...model.model import Model
from ...programs.engine import Engine
from ...programs.lowering.stage import Numbers, StageProgram, stage_program
from ...programs.naming import named_stage
from ...programs.program import Outcome, Program
from ...programs.resolver import Answers, Resolver
from ...programs.simplex.records import NO_ITEMS
from .feasibility import (
    InfeasibleState,
    Separation,
    Unbounded,
    Unsolved,
    constraints_only,
    separate,
    with_state_between,
)
from .selection import Offers, Ranking, take

# A half-trained policy can run away on an unbounded state, so paths end at this many times its usual size.
_RUNAWAY = 1e12
_LARGEST_STATE = 1e100  # its square is still finite
# A state this near to a feasible one, as a share of its usual size, missed only by a solver's tolerance.
_NEARLY_FEASIBLE = 1e-7
# Feasibility cuts whose numbers differ by this share are one cut found twice.
_PARALLEL = 1e-12
# Rebuilding the program loses its inverse, so it is considered only after this many cuts, and done only if
# the program carries this many times the cuts that it needs, and this many more.
_SELECT_EVERY, _SURPLUS, _SPARE = 16, 1.25, 4
# Batches of paths visit so many states that the older half is forgotten, at this many times the cuts in use.
_REMEMBERED, _FEWEST_REMEMBERED = 6, 256
# States that agree but for this many last bits differ only by rounding.
_ROUNDED_BITS = 17
# Far above the simplex kernel's rounding in a price, and below any error that is reported.
_TIE = 1e-9
# Cuts from a penalty are so steep that even that share of them would decide. So over the states' sizes, the slopes
# count for at most this many times a low cost-to-go.
_STEEPEST_TIE = 100.0


def program_of(model: Model, node: int) -> StageProgram:
    """Beside integers, squares must be cones."""
    return stage_program(model, node, linear=model.has_integers)


def largest_noise(beliefs: Sequence[Belief]) -> float:
    return float(max(np.abs(belief.atoms).max(initial=1.0) for belief in beliefs))


def runaway_size(model: Model, noise: float, sizes: Array) -> float:
    return min(_RUNAWAY * float(np.abs([sizes, model.states.initial]).max(initial=noise)), _LARGEST_STATE)


class Cuts:
    """Optimality cuts `future >= intercept + slope . next state` above a first bound, and feasibility cuts.

    Both kinds are rows [intercept, slope]. The stage program carries only the optimality cuts that
    are the highest at some state visited so far (level-one selection); the rest are kept, and come
    back if a new state needs them. A feasibility cut's row in `origins` says where it was found:
    [node, atom, how many feasibility cuts that node then had, *state]. `sizes` are the states' usual
    magnitudes, shared between nodes.
    """

    def __init__(self, model: Model, node: int, first_bound: float, sizes: Array) -> None:
        self.model, self.node, self.first_bound, self.sizes, size = model, node, first_bound, sizes, model.states.size
        self.program = program_of(model, node)
        self.resolver = Resolver(self.program, np.ones(1), np.array([first_bound]), np.array([np.inf]))
        self._columns = np.r_[self.program.width, np.arange(size, 2 * size)]
        self.table, self.visited = np.empty((0, size + 1)), np.empty((0, size + 1))
        self.feasibility, self.origins = np.empty((0, size + 1)), np.empty((0, size + 3))
        self._heights, self._highest = np.empty(0), np.empty(0, dtype=np.int64)
        self.loaded = np.empty(0, dtype=bool)
        self._in_program: list[int] = []  # the optimality cuts, in the order of their rows
        self._initial = np.array(model.states.initial, dtype=float)
        self._unselected = 0  # cuts since selection was last considered
        self.whole = False  # whether the stage keeps its integers
        self.tie_break: Array | None = None  # for a policy: slopes in the next state that settle ties
        # On a worker, where each new cut is noted as (node, state, value, slope). None is then dropped.
        self.log: list[tuple[int, Array, float, Array]] | None = None

    def solve(
        self, states: Array, noises: Array, numbers: Numbers | None = None, *,
        independent: bool = False, order: Array | None = None, ties: Array | None = None, priced: Array = NO_ITEMS,
    ) -> Answers:  # fmt: skip
        """As `Resolver.solve`, but raises `InfeasibleState`, `Unsolved` or `Unbounded`. `ties` is a `tie_break`."""

        def rescue(program: Program, case: int, outcome: Outcome) -> Outcome:
            return self._rescue(program, case, outcome, states[case], noises[case])

        ties = self.tie_break if ties is None else ties
        if ties is not None:
            numbers = numbers or self.program.numbers(states, noises)
            numbers = numbers._replace(cost=numbers.cost.copy())
            numbers.cost[:, self.program.next] += ties
        answers = self.resolver.solve(
            states,
            noises,
            numbers,
            independent=independent,
            order=order,
            rescue=rescue,
            whole=self.whole,
            priced=priced,
        )
        if ties is not None:
            answers.values[:] -= answers.points[:, self.program.next] @ ties
        return answers

    def usual_slopes(self) -> Array:
        """A tiny share of the later cuts' mean, for `tie_break`.

        With many states, cuts are flat in most directions where the cost is not. A policy that is indifferent there
        spills water that it will need, and can cost twice as much as one that follows the other cuts.
        """
        if not len(self.table) or not self.resolver.pivoting or len(self.program.pairs) or self.model.has_integers:
            return np.zeros(self.model.states.size)
        slopes, heights = self.table[len(self.table) // 2 :, 1:].mean(axis=0), np.abs(self._heights[self._heights != 0])
        low = np.partition(heights, len(heights) // 10)[len(heights) // 10] if len(heights) else 0.0
        return _TIE * slopes * min(1.0, _STEEPEST_TIE * low / (np.abs(slopes) @ self.sizes or 1.0))

    def constraints(self, program: Program) -> Program:
        """Of one of the resolver's programs, the stage's own rows and the feasibility cuts, with the state free."""
        rows, layout = np.arange(self.program.height + len(self.tightest())), self.model.states
        return with_state_between(constraints_only(program, rows), layout.lower, layout.upper)

    def _with_program(self, error: SocfwError, program: Program) -> SocfwError:
        return error.about(partial(named_stage, self.program, program))

    def _separate(self, program: Program, case: int, state: Array, noise: Array) -> tuple[Separation | None, Array]:
        """Raises `InfeasibleState` unless the state is within some room of a feasible one. Also returns that room."""
        where, sizes = self.program.stage.where(state, noise), np.maximum(self.sizes, np.abs(state))
        found = separate(self.constraints(program), state, np.where(sizes > 0, sizes, 1.0))
        room = _NEARLY_FEASIBLE * sizes
        if found and (found.nearest is None or (np.abs(found.nearest - state) > room).any()):
            when = ", now or later" if len(self.feasibility) else ""
            error = InfeasibleState(
                f"No policy is feasible from {where}. Every decision breaks a constraint"
                f"{when}. Ask about another state, or add recourse, such as "
                "spill or a priced deficit."
            )
            error.node, error.case, error.state, error.separation = self.node, case, state.copy(), found
            raise self._with_program(error, program)
        return found, room

    def _rescue(self, program: Program, case: int, outcome: Outcome, state: Array, noise: Array) -> Outcome:
        where, (found, room) = self.program.stage.where(state, noise), self._separate(program, case, state, noise)
        if found and found.nearest is not None and outcome.status == "infeasible":
            # Freeing the state a little relaxes the stage, so the cut that this gives is still valid.
            for reach in (np.abs(found.nearest - state), room):
                near = Engine().solve(with_state_between(program, state - reach, state + reach), cold=True)
                if near.status == "optimal":
                    moved = near.reduced_cost[: len(state)] @ (state - near.point[: len(state)])
                    return near._replace(value=near.value + moved)
        failure = Unsolved(
            f"The stage has no finite optimum at {where} ({outcome.status}). If the model takes a logarithm or a "
            "negative power there, bound its argument away from zero; otherwise rescale the model."
        )
        if outcome.status == "unbounded":
            failure = Unbounded(f"The stage is unbounded at {where}. Bound the controls, and price any recourse.")
        failure.node, failure.program, failure.where = self.node, program, where
        raise self._with_program(failure, program)

    def offer(self, state: Array, value: float, slope: Array, negligible: float) -> float:
        """Add the cut through (state, value) if it is violated there. Returns the violation."""
        gain = self.offer_all(np.array(state[None], float), np.array([value]), np.array(slope[None]), negligible)
        if gain and self.log is not None:
            self.log.append((self.node, state, value, slope))
        return gain

    def offer_all(self, states: Array, values: Array, slopes: Array, negligible: float) -> float:
        """As `offer`, for rows of states. Returns the sum of the violations."""
        before, to_load = len(self.table), np.empty(len(values), dtype=np.int64)
        held = self.table, self.loaded, self.visited, self._heights, self._highest
        room = Ranking._make([lengthened(array, len(values)) for array in held])
        offers = Offers(states, values, slopes, float(negligible), self.first_bound, self._initial)
        cuts, seen, waiting, gain = take(room, offers, to_load)
        self.table, self.loaded = room.table[:cuts], room.loaded[:cuts]
        self.visited, self._heights, self._highest = room.visited[:seen], room.heights[:seen], room.highest[:seen]
        if waiting:
            self._load(to_load[:waiting])
        self._unselected += cuts - before
        if self._unselected >= _SELECT_EVERY and self.log is None:
            needed, self._unselected = np.flatnonzero(np.bincount(self._highest)), 0
            if len(self._in_program) > _SURPLUS * len(needed) + _SPARE:
                self.select(needed)
        return float(gain)

    def forget(self) -> None:
        """Once many states have been visited, drop the cuts out of use, and the older states that no cut needs."""
        if len(self.visited) < max(_REMEMBERED * len(self._in_program), _FEWEST_REMEMBERED):
            return
        kept, used = np.arange(len(self.visited)) >= len(self.visited) // 2, self.loaded.copy()
        kept[len(kept) - 1 - np.unique(self._highest[::-1], return_index=True)[1]] = True
        used[self._highest] = True
        renumbered = np.cumsum(used) - 1
        self.table, self.loaded, self._in_program = (
            self.table[used],
            self.loaded[used],
            renumbered[self._in_program].tolist(),
        )
        self.visited, self._heights = self.visited[kept], self._heights[kept]
        self._highest = renumbered[self._highest[kept]]

    def exclude(self, cut: Array, origin: Array) -> bool:
        """Add a feasibility cut. False if it says nothing new."""
        parallel = (np.abs(self.feasibility[:, 1:] - cut[1:]) <= _PARALLEL * np.abs(cut[1:])).all(axis=1)
        if (self.feasibility[parallel, 0] >= cut[0] - _PARALLEL * abs(cut[0])).any():
            return False
        self.feasibility, self.origins = np.vstack([self.feasibility, cut]), np.vstack([self.origins, origin])
        self.select(np.flatnonzero(self.loaded))
        return True

    def tightest(self) -> list[int]:
        """The feasibility cuts that no parallel one replaces. Of parallel cuts, the later is the tighter."""
        last = {(cut[1:] + 0.0).tobytes(): k for k, cut in enumerate(self.feasibility)}
        return sorted(last.values())

    def admit(self, state: Array) -> Array:
        """The state, moved towards a visited one until it meets the feasibility cuts, if one of those does."""
        if not len(self.feasibility):
            return state
        excess = self.feasibility @ np.r_[1.0, state]
        broken, slack = excess > 0, -self.visited @ self.feasibility.T
        rounding = _NEARLY_FEASIBLE * np.abs(self.visited) @ np.abs(self.feasibility).T
        inside = np.flatnonzero((slack >= -rounding).all(axis=1))
        if not broken.any() or not len(inside):
            return state
        slack = np.maximum(slack[inside][:, broken], 0.0)
        shares = (slack / (slack + excess[broken])).min(axis=1)
        anchor = self.visited[inside[shares.argmax()], 1:]
        return anchor + shares.max() * (state - anchor)

    def heights(self, states: Array) -> Array:
        """What the stage program takes the future to cost, from a state or from rows of them."""
        loaded = self.table[self.loaded]
        heights = states @ loaded[:, 1:].T
        heights += loaded[:, 0]
        return heights.max(axis=-1, initial=self.first_bound)

    def _load(self, cuts: Array) -> None:
        self.load_optimality(self.resolver, cuts)
        self.loaded[cuts] = True
        self._in_program += cuts.tolist()

    def load_optimality(self, resolver: Resolver, cuts: Array) -> None:
        rows = self.table[cuts]
        entries, self._columns[0] = -rows, resolver.width - 1
        entries[:, 0] = 1.0
        resolver.add_rows(self._columns, entries, rows[:, 0], np.inf)

    def load_feasibility(self, resolver: Resolver) -> None:
        planes = self.feasibility[self.tightest()]
        resolver.add_rows(self._columns[1:], planes[:, 1:], np.full(len(planes), -np.inf), -planes[:, 0])

    def select(self, cuts: Array) -> None:
        """Rebuild the stage program with the feasibility cuts and these optimality cuts."""
        self.resolver.clear_rows()
        self.load_feasibility(self.resolver)
        self.loaded[:], self._in_program = False, []
        self._load(cuts)

    def arrays(self) -> dict[str, Array]:
        optimality = {"table": self.table.copy(), "visited": self.visited.copy(), "loaded": self.loaded.copy()}
        return optimality | {"feasibility": self.feasibility.copy(), "origins": self.origins.copy()}

    def restore(self, arrays: dict[str, Array]) -> None:
        """The first file format has no feasibility cuts."""
        self.table, self.visited, self.loaded = (arrays[part].copy() for part in ("table", "visited", "loaded"))
        self.feasibility = arrays.get("feasibility", self.feasibility).copy()
        self.origins = arrays.get("origins", self.origins).copy()
        self.select(np.flatnonzero(self.loaded))

    def rank(self) -> None:
        """Find the highest cut at each visited state, which `offer` needs of cuts from an earlier run."""
        self._highest = np.array([(self.table @ point).argmax() for point in self.visited], dtype=np.int64)
        self._heights = np.einsum("ij,ij->i", self.table[self._highest], self.visited)


def state_key(state: Array) -> bytes:
    """A key that states share when they differ only by rounding."""
    return ((state + 0.0).view(np.int64) + (1 << _ROUNDED_BITS - 1) >> _ROUNDED_BITS).tobytes()
