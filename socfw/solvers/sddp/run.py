"""One run of SDDP, which begins again from lower first bounds whenever a provisional one turns out to bind."""

from collections.abc import Sequence

import numpy as np

from ... import timing
from ...ambiguity.base import Belief
from ...arrays import Array
from ...errors import SocfwError, UnsupportedError
from ...model.model import Model
from .cuts import Cuts
from .first_bounds import PROVISIONAL_FACTOR, first_bounds, following, unproved
from .packing import no_cuts, pack, unpack
from .rules import Options, stopping_rules
from .stopping import Progress, Stopping
from .training import Gains, Trainer
from .workers import Workers

_MOST_LOWERINGS = 5
# The cuts that are left out may add up to no more than this share of the accuracy.
_NEGLIGIBLE = 0.1
# A user's bound must be beaten by this share of the numbers compared, or it may be rounding.
_BEATEN = 1e-6
# The states at which a proof that it is beaten is sought, the most promising first.
_WITNESSES = 3
# The fewest iterations over which a relaxation's bound must stall.
_RELAXED_WINDOW = 4


class Run:
    """`bound` is the user's, and `earlier` the arrays of a solution to go on from."""

    def __init__(
        self, model: Model, beliefs: Sequence[Belief], options: Options, bound: float | None,
        earlier: dict[str, Array] | None, workers: Workers | None = None,
    ) -> None:  # fmt: skip
        self.model, self.beliefs, self.options, self.bound = model, beliefs, options, bound
        self.workers = workers
        self._began, self._before, self._lowerings, self._binds = timing.now(), 0.0, 0, False
        if earlier is None:
            self._begin_afresh()
            return
        cuts, history = unpack(model, earlier), earlier["history"].tolist()
        for held in cuts:
            held.rank()
        self._before = history[-1][0] if history else 0.0
        self._begin(cuts, unproved(model, beliefs, earlier), history)
        if earlier.get("relaxing", False):
            self._relax(True)

    @property
    def seconds(self) -> float:
        return timing.now() - self._began

    def _begin(self, cuts: list[Cuts], provisional: Array, history: list[list[float]]) -> None:
        rng = np.random.default_rng([self.options.seed, len(history)])
        tolerance = min(self.options.tolerance, _NEGLIGIBLE * self.model.accuracy)
        self.trainer = Trainer(self.model, self.beliefs, cuts, rng, tolerance, self.options.threads)
        self.progress = Progress(self.trainer, provisional, history, self.options.seed)
        self.stopping = Stopping(stopping_rules(self.options, self.trainer), self.progress)
        self.provisional, self.history, self._binds = provisional, history, False
        self._relaxing = False

    def _begin_afresh(self) -> None:
        levels, provisional = first_bounds(self.model, self.beliefs, self.bound)
        levels = np.where(provisional, levels * PROVISIONAL_FACTOR**self._lowerings, levels)
        self._begin(no_cuts(self.model, levels, np.abs(self.model.states.initial)), provisional, [])
        self._relax(True)
        if not self.model.bounded:
            self.trainer.backward.bound_stages()

    def _relax(self, relaxed: bool) -> None:
        """Training begins on the relaxation of any integers, whose cuts are valid and far cheaper."""
        self._relaxing = relaxed and self.model.has_integers
        for held in self.trainer.cuts:
            held.whole = self.model.has_integers and not relaxed

    def _relaxation_is_spent(self) -> bool:
        history, little = self.history, self.model.accuracy * self.trainer.scale
        window = max(_RELAXED_WINDOW, len(history) // 4)
        stalled = len(history) > window and abs(history[-1][1] - history[-window - 1][1]) <= little
        return stalled or len(history) >= self.options.most_relaxed

    def _passes(self) -> Gains:
        workers = None if self.trainer.cuts[0].whole else self.workers
        if workers:
            workers.begin(self.trainer, [self.options.seed, len(self.history), 3])
        gains = self.trainer.iterate(len(self.history) if self._relaxing else len(self.progress.gains))
        if workers:
            workers.merge(self.trainer)
        return gains

    def iterate(self) -> str:
        """One iteration. Returns why training has converged, or nothing."""
        if self._binds:
            # Cuts that rest on too high a first bound may be invalid, so none is kept.
            self._lowerings += 1
            self._begin_afresh()
        gains = self._passes()
        self.history.append([self._before + self.seconds, self.model.sign * self.trainer.bound()])
        if self._relaxing:
            self._relax(not self._relaxation_is_spent())
            return ""
        reason = self.stopping.reason(gains)
        if not reason:
            return ""
        self.check_bound()
        self._binds = self.progress.measure().on_provisional
        if self._binds and self._lowerings == _MOST_LOWERINGS:
            raise UnsupportedError(
                f"SDDP found no bound: the objective passed {self.history[-1][1]:.3g} and was still improving, so the "
                "problem seems unbounded. Bound the states and controls, or pass SDDP(bound=...), a value that no "
                "cost-to-go can beat."
            )
        return "" if self._binds else reason

    def check_bound(self) -> None:
        """Refuse the user's bound if, from a state that it reaches, the policy itself does better."""
        model = self.model
        if self.bound is None:
            return
        claimed = following(model, np.full(model.graph.size, model.sign * self.bound))
        if not self.provisional.any() and all(
            held.first_bound >= level for held, level in zip(self.trainer.cuts, claimed)
        ):
            return
        visits = [v for v in self.progress.measure().visits if v.node >= 0 and not v.failed]
        for visit in sorted(visits, key=lambda v: v.ahead - claimed[v.node])[:_WITNESSES]:
            level = claimed[visit.node] - _BEATEN * max(abs(claimed[visit.node]), self.trainer.scale)
            if visit.ahead >= level:
                return
            gap = self.progress.estimator((visit.node, visit.state)).measure(self.options.seed, len(self.history))
            if visit.ahead + gap.size < level:
                weight = following(model, np.ones(model.graph.size))[visit.node]
                raise SocfwError(
                    f"SDDP(bound={self.bound:g}) is not a bound: after node {visit.node}, from the state "
                    f"{model.states.describe(visit.state)}, the policy achieves "
                    f"{model.sign * (visit.ahead + gap.size) / weight:.6g} or better. "
                    "Leave bound out, and SDDP finds one."
                )

    def arrays(self) -> dict[str, Array]:
        arrays = pack(self.trainer.cuts) | {"provisional": self.provisional}
        arrays["history"] = np.reshape(self.history, (-1, 2))
        return arrays | ({"relaxing": np.array(True)} if self._relaxing else {})

    def final_arrays(self) -> dict[str, Array]:
        """With the error, if it was measured."""
        arrays, gap = self.arrays(), self.progress.gap
        if gap:
            arrays["error"] = np.array([gap.error])
            arrays |= {"proved": np.array(True)} if gap.proved else {}
        return arrays
