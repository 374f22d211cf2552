"""The SDDP solver: what it accepts, and when it stops."""

import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ...ambiguity.base import Belief
from ...errors import SocfwError, UnsupportedError, number, whole
from ...model.expression import Array
from ...model.model import Model
from ...progress import progress_bar
from ...stage.lowering import StageProgram
from ..base import Solution, Solver

if TYPE_CHECKING:
    from .cuts import Cuts

_DEFAULT_ITERATIONS = 1000
_EXPLORATION = 200  # iterations for which states off the optimal paths may keep training going
_GAP_EVERY, _GAP_PATHS = 25, 400


class SDDP(Solver):
    """Stochastic dual dynamic programming, for convex stages with any number of states.

    It converges when, over `stall` iterations, the bound has moved by less than `tolerance` of
    itself and new cuts add little; or when the far end of the simulated value's 95% interval is
    within `gap` of the bound. Otherwise it stops at `iterations`, `time_limit` seconds or Ctrl-C.
    `bound` is a value that no cost-to-go can beat, needed only if none can be derived. `resume`
    is an earlier SDDP solution to go on from.
    """

    def __init__(
        self,
        *,
        time_limit: float | None = None,
        iterations: int | None = None,
        seed: int = 0,
        gap: float | None = None,
        stall: int | None = 30,
        tolerance: float = 1e-6,
        bound: float | None = None,
        resume: Solution | None = None,
        progress: bool = False,
    ) -> None:
        self.time_limit = None if time_limit is None else number("time_limit", time_limit, above=True)
        self.iterations = None if iterations is None else whole("iterations", iterations)
        self.gap = None if gap is None else number("gap", gap, above=True)
        self.stall = None if stall is None else whole("stall", stall)
        self.bound = None if bound is None else number("bound", bound, -np.inf)
        self.seed, self.tolerance = whole("seed", seed, 0), number("tolerance", tolerance)
        self._resume, self.progress = resume, progress

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        if not all(belief.convex for belief in beliefs):
            raise UnsupportedError(
                "SDDP cannot take DOO: the best case makes the cost-to-go non-convex. Use socfw.Grid."
            )
        for layout in (model.states, model.controls):
            for k in np.flatnonzero(layout.integer):
                raise UnsupportedError(
                    f"SDDP cannot take the integer {layout.kind} {layout.labels[k]!r}: cuts need a convex cost-to-go. "
                    "Use socfw.Grid, socfw.ExtensiveForm or socfw.RecedingHorizon."
                )
        if self.gap and any(belief.probabilities is None for belief in beliefs):
            raise UnsupportedError("A gap cannot be simulated under DRO. Stop on stall, iterations or time_limit.")
        for node, belief in enumerate(beliefs):
            states = np.tile(model.states.initial, (len(belief.atoms), 1))
            model.derived(StageProgram, node).numbers(states, belief.atoms)

    def _start(self, model: Model, beliefs: Sequence[Belief]) -> tuple[list["Cuts"], list[list[float]]]:
        from ...model.fingerprint import differences, take_fingerprint
        from .cuts import Cuts
        from .floors import floors
        from .solution import SDDPSolution, unpack

        old = self._resume
        if old is None:
            return [Cuts(model, node, floor) for node, floor in enumerate(floors(model, beliefs, self.bound))], []
        if not isinstance(old, SDDPSolution):
            raise SocfwError("resume takes a solution that SDDP made.")
        changed = differences(model, take_fingerprint(old.model, [b.atoms for b in old.beliefs]))
        for new, before in [] if changed else zip(beliefs, old.beliefs):
            trial = np.random.default_rng(0).random((3, len(new.atoms)))
            if not np.array_equal(new.atoms, before.atoms) or not np.allclose(new.weigh(trial), before.weigh(trial)):
                changed = "the data or the method"
        if changed:
            raise SocfwError(f"Training cannot resume, because {changed} changed: the old cuts would not be valid.")
        return unpack(model, old.arrays()), old.history.tolist()

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> Solution:
        from .solution import SDDPSolution, pack
        from .training import Trainer

        began = time.perf_counter()
        cuts, history = self._start(model, beliefs)
        before = history[-1][0] if history else 0.0
        trainer = Trainer(model, beliefs, cuts, np.random.default_rng([self.seed, len(history)]), self.tolerance)
        limit = self.iterations or (sys.maxsize if self.time_limit else _DEFAULT_ITERATIONS)
        gains: list[tuple[float, float]] = []
        converged, message = (
            False,
            f"It stopped at the limit of {limit} iterations; the objective is still a valid bound.",
        )
        with _deferred_interrupt() as interrupted, progress_bar("SDDP", self.iterations, self.progress) as advance:
            try:
                while len(gains) < limit:
                    gains.append(trainer.iterate(len(gains)))
                    history.append([before + time.perf_counter() - began, model.sign * trainer.bound()])
                    advance(1, f"SDDP bound {history[-1][1]:.8g}")
                    if reason := self._converged(model, beliefs, cuts, history, gains):
                        converged, message = True, reason
                        break
                    if interrupted.is_set():
                        raise KeyboardInterrupt
                    if self.time_limit and time.perf_counter() - began > self.time_limit:
                        message = (
                            f"It stopped at the time limit of {self.time_limit:g} s; the objective is still a "
                            "valid bound."
                        )
                        break
            except KeyboardInterrupt:
                message = "It was interrupted; this is the policy so far. SDDP(resume=solution) goes on from it."
        arrays = pack(cuts) | {"history": np.reshape(history, (-1, 2))}
        return SDDPSolution(model, beliefs, arrays, converged=converged, iterations=len(history), message=message)

    def _converged(
        self,
        model: Model,
        beliefs: Sequence[Belief],
        cuts: list["Cuts"],
        history: list[list[float]],
        gains: list[tuple[float, float]],
    ) -> str:
        from .solution import CutPolicy, pack, simulated

        bound = history[-1][1]
        scale = max(abs(bound), 1e-3 * max(abs(row[1]) for row in history[:3]), 1e-9)
        # The window grows with the run: a slow run needs longer to show that it has stopped.
        # It also gives every atom time to be drawn.
        window = max(self.stall or 0, len(gains) // 3, min(200, 2 * max(len(b.atoms) for b in beliefs)))
        if self.stall and len(gains) > window and abs(bound - history[-window - 1][1]) <= self.tolerance * scale:
            quiet, explored = np.mean(gains[-window:], axis=0) <= self.tolerance * max(100 * scale, np.max(gains))
            if quiet and (explored or len(gains) >= _EXPLORATION):
                return f"The bound stalled for {window} iterations."
        if self.gap and len(gains) % _GAP_EVERY == 0:
            rng = np.random.default_rng([self.seed, len(history), 1])
            interval = simulated(CutPolicy(model, pack(cuts)), beliefs, _GAP_PATHS, rng).interval
            if max(model.sign * (end - bound) for end in interval) <= self.gap * scale:
                return f"The simulated value is within {self.gap:g} of the bound."
        return ""

    def restore(self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> Solution:
        from .solution import SDDPSolution

        return SDDPSolution(model, beliefs, arrays)


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that it cannot land in the middle of adding a cut."""
    flag = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield flag
        return

    def note(*_: object) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
