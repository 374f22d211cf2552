"""SDDP's backward pass: add an optimality cut at each trial state, or a feasibility cut at an infeasible one."""

from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ... import threads, timing
from ...ambiguity.moves import ROOT, successors_of
from ...arrays import Array
from ...errors import SocfwError
from ...programs.resolver import Answers, tour
from .batch import BATCH_EFFORT, Batch, Trials
from .cuts import state_key
from .feasibility import InfeasibleState, Unbounded, Unsolved
from .forward import ForwardPass, Path
from .gap import Visit
from .layers import Layer, apart, layers_of, with_same_successors
from .sampling import InSampleMonteCarlo

# From a state where a stage has no finite optimum, the shares of the way back to try a cut at.
_RETREATS = (0.25, 0.05, 1e-2, 1e-3, 1e-4, 1e-6)
# The most feasibility cuts that one may lead to at once. Around a cycle they can go on for ever.
_MOST_CONSEQUENCES = 200
# The most factors of 4 to go out by, in search of a cut steep enough to bound a stage.
_MOST_EXPANSIONS = 25


class BackwardPass:
    """Adds to the cuts of a forward pass, and tells the sampling `schemes` which outcomes are costly, or worst."""

    def __init__(self, forward: ForwardPass, schemes: Sequence[InSampleMonteCarlo]) -> None:
        self.model, self.beliefs, self.cuts = model, beliefs, cuts = forward.model, forward.beliefs, forward.cuts
        self.numbers, self.rng, self.schemes = forward.numbers, forward.rng, schemes
        self.onward = {node: successors_of(model, beliefs, node) for node in range(ROOT, len(cuts))}
        self._alone = {node: Layer([node], self.onward) for node in self.onward}
        self.layers = layers_of(model.graph, self.onward)
        self.batch: Batch | None = None  # while there is one, it learns from every solve
        self.tours = [tour(belief.atoms) for belief in beliefs]
        self.negligible = 0.0  # a cut that gains less is not worth a row
        self.noticeable = 0.0  # residuals below this cannot add up to much of the accuracy
        self._work = [0] * len(cuts)  # by node, so that threads need not share a count
        self.unsolved: Unsolved | None = None  # the last stage that had no finite optimum
        successors = model.graph.successors
        self.parents: list[list[int]] = [[] for _ in successors]
        for node, row in enumerate(successors):
            for child in row:
                self.parents[child].append(node)
        self.same_successors = with_same_successors(model.graph)
        # The nodes that have a future, last first.
        self.nodes = [n for n in model.graph.backward_order or range(len(cuts))[::-1] if successors[n]]

    @property
    def work(self) -> int:
        """The states cut at so far, with each batch as a few."""
        return sum(self._work)

    def solve(self, node: int, state: Array) -> Answers:
        """The node's stage at this state, under every atom."""
        atoms = self.beliefs[node].atoms
        # Each tour goes back along the last, so that it begins with a basis that suits it.
        self.tours[node] = self.tours[node][::-1].copy()
        states, order = state[None].repeat(len(atoms), axis=0), self.tours[node]
        pool = self.batch.pools.get(node) if self.batch else None
        if pool is None:
            answers = self.cuts[node].solve(states, atoms, self.numbers[node], order=order)
        else:
            answers = self.cuts[node].solve(states, atoms, self.numbers[node], order=order, priced=pool.features.items)
            pool.add(states, np.arange(len(atoms)), answers.values, answers.slopes, order)
            answers = answers._replace(slopes=answers.slopes[:, : len(state)])
        for scheme in self.schemes:
            scheme.note_costs(node, answers.values)
        return answers

    def weighed(self, node: int, answers: dict[int, Answers]) -> tuple[float, Array]:
        """The current lower estimate of the cost that follows a node, and its slope, from its successors' answers."""
        return self._planes(self._alone[node], answers)[0]

    def _planes(self, layer: Layer, answers: dict[int, Answers]) -> list[tuple[float, Array]]:
        """As `weighed`, for each of the layer's nodes."""
        ahead = [answers[child] for child in layer.children]
        values, slopes = layer.cuts([a.values[None] for a in ahead], [a.slopes[None] for a in ahead], self._note_worst)
        return list(zip(values[:, 0].tolist(), slopes[:, 0]))

    def _note_worst(self, node: int, chances: dict[int, Array]) -> None:
        for scheme in self.schemes:
            scheme.note_worst_case(node, chances)

    def run(self, path: Path, trials: Mapping[int, Trials] | None = None, blocks: Sequence[range] = ()) -> float:
        """Cut at each state, last first. Returns the most that a cut rose by: infinite for a feasibility cut.

        `trials` are the batch's, by the path's step. Each of the `blocks` has a thread.
        """
        gains, trials = dict[int, float](), trials or {}
        if blocks:
            for found in threads.each(partial(self._in_block, path, trials), blocks, self.rng.spawn(len(blocks))):
                gains |= found
        settled = set()  # a cycle may return to a state at which no cut gained
        for step in sorted(set(range(len(path))) - gains.keys(), reverse=True):
            timing.check()
            node, state = path[step]
            if (key := (node, state_key(state))) not in settled:
                gains[step] = self.improve(node, state)
                if not gains[step]:
                    settled.add(key)
            self._cut_batch(node, trials.get(step), self.rng)
        return max(gains.values(), default=0.0)

    def _in_block(
        self, path: Path, trials: Mapping[int, Trials], steps: range, rng: np.random.Generator
    ) -> dict[int, float]:
        """The gains by step. It stops at a failure, since a feasibility cut may reach back into another block."""
        gains = {}
        with suppress(InfeasibleState, Unsolved):
            for step in reversed(steps):
                timing.check()
                gains[step] = self._cut(*path[step])
                self._cut_batch(path[step][0], trials.get(step), rng)
        return gains

    def _cut_batch(self, node: int, trials: Trials | None, rng: np.random.Generator) -> None:
        if self.batch and trials:
            self.batch.cut(self.layers[node], trials, self.negligible, rng)
            self._work[node] += BATCH_EFFORT - 1

    def _cut(self, node: int, state: Array) -> float:
        """Offer an optimality cut to each node of this one's layer."""
        self._work[node] += 1
        layer = self.layers[node]
        answers = {child: self.solve(child, state) for child in self.model.graph.successors[node]}
        try:
            answers |= {child: self.solve(child, state) for child in layer.children if child not in answers}
        except (InfeasibleState, Unsolved):
            # The layer's nodes do not admit the same states, so from now on they go apart.
            self.layers |= apart(layer.nodes, self.same_successors, self.onward)
            layer = self.layers[node]
        planes = zip(layer.nodes, self._planes(layer, answers))
        return max(self.cuts[other].offer(state, *plane, self.negligible) for other, plane in planes)

    def improve(self, node: int, state: Array) -> float:
        """Cut at the state. If it is infeasible, exclude it, and cut at the nearest state that is not."""
        gain = 0.0
        for _ in range(_MOST_CONSEQUENCES):
            try:
                return max(gain, self._cut(node, state))
            except Unsolved as error:
                self.unsolved = error
                return max(gain, self._retreat(node, state, error))
            except InfeasibleState as error:
                gain = np.inf if self._exclude(error) else gain
                if error.separation.nearest is None:
                    break
                state = error.separation.nearest
        return gain

    def _exclude(self, first: InfeasibleState) -> bool:
        """Give a feasibility cut to the node's parents, and follow it back. False if they all had it.

        On a cycle a cut may call for another at each turn, further ahead than any pass would look.
        """
        pending, added = deque([first]), 0
        while pending and added < _MOST_CONSEQUENCES:
            error = pending.popleft()
            cut, nearest = error.separation
            origin = np.r_[error.node, error.case, len(self.cuts[error.node].feasibility), error.state]
            for parent in self.parents[error.node]:
                if not self.cuts[parent].exclude(cut, origin):
                    continue
                added += 1
                try:
                    self.solve(parent, error.state if nearest is None else nearest)
                except InfeasibleState as consequence:
                    pending.append(consequence)
                except Unsolved:
                    pass
        return bool(added)

    def _retreat(self, node: int, state: Array, failure: Unsolved) -> float:
        """Cut near a state at which the cost is infinite. The slopes there turn the policy away from it."""
        layout, held = self.model.states, self.cuts[node]
        sizes = np.where(held.sizes > 0, held.sizes, 1.0)
        around = np.clip([state + sizes, state - sizes], layout.lower, layout.upper)
        for anchor in (layout.initial, *around):
            solved = False
            with suppress(InfeasibleState, Unsolved):
                for share in _RETREATS:
                    gain, solved = self._cut(node, state + share * (anchor - state)), True
                    if gain:
                        return gain
            if solved:
                return 0.0
        if not len(held.table) or isinstance(failure, Unbounded):
            raise failure
        return 0.0

    def learn(self, visits: list[Visit]) -> float:
        """As `run`, wherever an estimate of the gap found a residual, and at every state that leads there."""
        wanted: set[Visit] = set()
        for visit in reversed(visits):
            if visit.failed or visit.residual > self.negligible or not wanted.isdisjoint(visit.links.values()):
                wanted.add(visit)
        return self.run([(visit.node, visit.state) for visit in visits if visit in wanted and visit.node >= 0])

    def bound_stages(self) -> None:
        """Cut at ever more distant states, for a stage that is held back only by what follows it."""
        start = self.model.states.initial
        sizes = np.where(start != 0, np.abs(start), 1.0)
        for node in self.nodes:
            held, atoms = self.cuts[node], self.beliefs[node].atoms
            for expansion in range(_MOST_EXPANSIONS):
                try:
                    self.solve(node, start)
                    break
                except Unbounded:
                    numbers, reach = self.numbers[node], sizes * 4.0**expansion
                    lower, upper, ahead = numbers.lower.copy(), numbers.upper.copy(), held.program.next
                    lower[:, ahead] = np.maximum(lower[:, ahead], start - reach)
                    upper[:, ahead] = np.minimum(upper[:, ahead], start + reach)
                    # Only the trial state comes from the narrowed stage, so whatever it does, the cut is valid.
                    with suppress(SocfwError):
                        narrowed = numbers._replace(lower=lower, upper=upper)
                        points = held.resolver.solve(np.tile(start, (len(atoms), 1)), atoms, narrowed).points
                        self.run([(node, state) for state in points[:, ahead]])
                except (InfeasibleState, Unsolved):
                    break
