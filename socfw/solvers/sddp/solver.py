"""The SDDP solver: what it accepts, and when it stops."""

import copy
import sys
from collections.abc import Callable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import interrupts, timing
from ...ambiguity.base import Belief
from ...ambiguity.forecasts import has_forecasts
from ...arrays import Array
from ...errors import SocfwError, UnsupportedError, number, warn, whole
from ...model.model import Model
from ...progress import progress_bar
from ..base import Solution, Solver, Status
from ..early import EarlySolution

if TYPE_CHECKING:
    from .run import Run
    from .solution import SDDPSolution
    from .ties import CutTies

_DEFAULT_ITERATIONS, _DEFAULT_STALL, _DEFAULT_TOLERANCE = 1000, 30, 1e-6
_DEFAULT_SECONDS = 120.0  # with integers, where one iteration can take that long
_TRAINING_SHARE = 0.8  # of the time that a solve has left. The rest is for the error.
_MOST_JOBS = 4096
# The most iterations on the relaxation of any integers, and the most as a share of those allowed.
_MOST_RELAXED, _SHARE_RELAXED = 200, 0.25

# The fewest and the most for the cuts that settle a forecast's ties, which need only rank the tied decisions.
_ITERATIONS_ON_DATA = 20, 50


class SDDP(Solver):
    """Stochastic dual dynamic programming, for convex stages, with or without integers, and any number of states.

    It converges when no state that the policy reaches has a Bellman residual; or when the bracket closes; or when,
    over `stall` iterations, the bound has moved by less than `tolerance` of itself, new cuts add little, and the
    error is within the accuracy; or when the far end of the simulated value's 95% interval is within
    `gap` of the bound. With default options a long run also converges once its error is well within
    the accuracy. Otherwise it stops at `iterations`, `time_limit` seconds or Ctrl-C. Inside a study, Ctrl-C raises
    `KeyboardInterrupt`.

    Args:
        time_limit: Seconds after which to return the policy so far. With integers and no `iterations`, it is 120.
        iterations: The most forward and backward passes. With no `time_limit` either, it is 1,000.
        seed: Fixes the sampling, so that a run can be repeated.
        gap: The share of the bound within which the simulated value must lie. Not under DRO.
        stall: The fewest iterations over which the bound must stall. None turns off this rule and the exact one.
        tolerance: The share of the bound that counts as no movement.
        bound: A value that no cost-to-go can beat. It is never needed, and is refused if training proves it false.
        resume: An earlier SDDP solution to go on from, for the same problem, data and method.
        progress: Whether to show the bound as it moves.
        jobs: The threads that share a long path's stages, or else each stage's outcomes; with a `client`, the passes
            that workers add to each iteration. One seed and one number of jobs give one result. By default 1, or one
            for each worker.
        client: A Dask client, for a large system.
        checkpoint: A file in which the cuts are kept as training goes. If it exists, training goes on from it, and
            `iterations` and `time_limit` count what it holds.

    Example:
        >>> import socfw
        >>> class Reservoir(socfw.Problem):
        ...     horizon = socfw.Finite(2)
        ...     states = {"water": socfw.State(0, 10, initial=3)}
        ...     controls = {"release": socfw.Control(0, None)}
        ...     noises = ("demand",)
        ...     def transition(self, s):
        ...         return {"water": s.water - s.release}
        ...     def objective(self, s):
        ...         return socfw.math.maximum(s.demand - s.release, 0)
        >>> solution = socfw.solve(Reservoir(), [1, 3], solver=socfw.SDDP(seed=1))
        >>> round(solution.objective, 4), solution.converged
        (1.25, True)
    """

    takes_moves = True

    def __init__(
        self,
        *,
        time_limit: float | None = None,
        iterations: int | None = None,
        seed: int = 0,
        gap: float | None = None,
        stall: int | None = _DEFAULT_STALL,
        tolerance: float = _DEFAULT_TOLERANCE,
        bound: float | None = None,
        resume: Solution | None = None,
        progress: bool = False,
        jobs: int | None = None,
        client: Any = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> None:
        self.jobs = None if jobs is None else whole("jobs", jobs, most=_MOST_JOBS)
        if client is not None and not hasattr(client, "gather"):
            raise SocfwError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        if not isinstance(checkpoint, str | PathLike | None):
            raise SocfwError(f"checkpoint must be a path, not {type(checkpoint).__name__}.")
        # These are no part of what a solution saves.
        self._client, self._checkpoint = client, checkpoint
        self.time_limit = None if time_limit is None else number("time_limit", time_limit, above=True)
        self.iterations = None if iterations is None else whole("iterations", iterations)
        self.gap = None if gap is None else number("gap", gap, above=True)
        self.stall = None if stall is None else whole("stall", stall)
        self.bound = None if bound is None else number("bound", bound, -np.inf)
        self.seed, self.tolerance = whole("seed", seed, 0), number("tolerance", tolerance)
        self._resume, self.progress = resume, progress

    def afresh(self) -> "SDDP":
        """With the same options, but resuming nothing."""
        other = copy.copy(self)
        other._resume, other._checkpoint, other._client = None, None, self._client
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_client": None}

    def _by_default(self) -> bool:
        """Whether the user left it to the solver when to stop."""
        rules = self.iterations, self.time_limit, self.gap, self.stall, self.tolerance
        return rules == (None, None, None, _DEFAULT_STALL, _DEFAULT_TOLERANCE)

    def check(self, model: Model, beliefs: Sequence[Belief]) -> None:
        """Raise `UnsupportedError` unless stages are convex but for integers, and the horizon ends or discounts."""
        from .cuts import program_of

        if model.problem.discount == 1 and not model.graph.always_ends():
            raise UnsupportedError(
                "SDDP needs a discount below 1 on a horizon that never ends. Lower the discount, or use "
                "socfw.Grid if the problem has at most 4 continuous states."
            )
        if not all(belief.convex for belief in beliefs):
            raise UnsupportedError(
                "SDDP cannot take DOO, because the best case makes the cost-to-go non-convex. Use another method, or "
                "use socfw.Grid if the problem has at most 4 continuous states and 3 continuous controls."
            )
        if self.gap and any(belief.ambiguous for belief in beliefs):
            raise UnsupportedError("A gap cannot be simulated under DRO. Stop on stall, iterations or time_limit.")
        for node, belief in enumerate(beliefs):
            states = np.tile(model.states.initial, (len(belief.atoms), 1))
            program_of(model, node).numbers(states, belief.atoms)

    def _resumed(self, model: Model, beliefs: Sequence[Belief]) -> dict[str, Array] | None:
        from .checkpoint import changes, describe
        from .solution import SDDPSolution

        old = self._resume.halves if isinstance(self._resume, EarlySolution) else self._resume
        if old is None:
            return None
        if not isinstance(old, SDDPSolution):
            raise SocfwError("resume takes a solution that SDDP made.")
        if changed := changes(model, beliefs, describe(old.model, old.beliefs)):
            raise SocfwError(f"Training cannot resume, because {changed} changed: the old cuts would not be valid.")
        return old.policy.arrays

    def solve(self, model: Model, beliefs: Sequence[Belief]) -> "SDDPSolution":
        """Train until a rule or a limit stops it."""
        from .checkpoint import Checkpoint
        from .rules import Options
        from .run import Run
        from .solution import SDDPSolution
        from .workers import Workers, WorkersLost

        relaxed = int(min(_MOST_RELAXED, _SHARE_RELAXED * (self.iterations or _DEFAULT_ITERATIONS)))
        threads = 1 if self._client else self.jobs or 1
        options = Options(self.stall, self.tolerance, self.gap, self._by_default(), self.seed, threads, relaxed)
        file = None if self._checkpoint is None else Checkpoint(self._checkpoint, model, beliefs)
        kept, workers = file and file.read(), self._client and Workers(self._client, self.jobs, model, beliefs)
        run = Run(model, beliefs, options, self.bound, kept or self._resumed(model, beliefs), workers)
        go_on = "this is the policy so far. SDDP(resume=solution) goes on from it."
        status, message, interrupted = Status.INTERRUPTED, f"It was interrupted; {go_on}", False
        with progress_bar("SDDP", self.iterations, self.progress) as advance:

            def after_each() -> None:
                advance(1, f"SDDP bound {run.history[-1][1]:.8g}")
                if file and file.due:
                    file.write(run.arrays())

            try:
                with interrupts.watching(defer=True):  # Ctrl-C must not land in the middle of adding a cut
                    status, message = self._train(run, bool(kept), after_each)
            except KeyboardInterrupt:
                interrupted = True
            except WorkersLost as error:
                status, message = Status.INTERRUPTED, f"{error}; {go_on}"
        converged = status is Status.CONVERGED
        if not converged and any(len(held.feasibility) for held in run.trainer.cuts):
            message += " Some states have no feasible way on, and the policy may not yet avoid them all."
        if file:
            try:
                file.write(run.arrays())
            except SocfwError as error:
                warn("checkpoint", f"{error} The solution is whole, but the checkpoint lacks its last iterations.")
        arrays = run.final_arrays()
        solution = SDDPSolution(
            model, beliefs, arrays, seed=self.seed, ties=self._ties(model, beliefs, arrays),
            status=status, iterations=len(run.history), message=message,
        )  # fmt: skip
        with timing.at_least(np.inf):
            lost = converged and _lost_in_rounding(run, solution)
        if lost:
            solution = solution._ended(
                Status.INACCURATE,
                f"Rounding in far larger costs leaves an error that misses the accuracy of {model.accuracy:g}. "
                "Make the largest costs or penalties smaller.",
            )
        if interrupted:
            raise interrupts.Interrupted(solution._replace(solver=self))
        return solution

    def _train(self, run: "Run", continues: bool, after_each: Callable[[], None]) -> tuple[Status, str]:
        """How it ended, and why. If it `continues` a checkpoint, the limits count that too."""
        limit = self.iterations or (sys.maxsize if self.time_limit else _DEFAULT_ITERATIONS)
        status, stopped = Status.ITERATION_LIMIT, f"It stopped at the limit of {limit} iterations"
        done, spent = (len(run.history), run.history[-1][0]) if continues and run.history else (0, 0.0)
        unlimited = not self.iterations and run.model.has_integers
        own_limit = self.time_limit or (_DEFAULT_SECONDS if unlimited else np.inf)
        seconds = min(own_limit, spent + run.seconds + _TRAINING_SHARE * timing.left())
        for count in range(done, limit):
            try:
                with timing.within(seconds - spent - run.seconds), timing.at_least(timing.GRACE * (count == 0)):
                    reason = run.iterate()
                    late = timing.left() <= 0
            except timing.OutOfTime:
                reason, late = "", True
            if run.history:
                after_each()
            if reason and not late:
                return Status.CONVERGED, reason
            interrupts.check()
            if run.stopping.stuck:
                return _verdict_on_integers(run)
            if late or spent + run.seconds > seconds:
                status, stopped = Status.TIME_LIMIT, "It stopped at the time limit"
                stopped += f" of {own_limit:.3g} s" if seconds == own_limit else ""
                break
        try:
            with timing.at_least():
                return self._verdict(run, status, stopped)
        except timing.OutOfTime:
            return status, f"{stopped}."

    def _verdict(self, run: "Run", status: Status, stopped: str) -> tuple[Status, str]:
        run.check_bound()
        if not self.iterations and not self.time_limit:
            gap, accuracy = run.progress.measure(), run.model.accuracy
            if gap.within(accuracy) and not gap.on_provisional:
                return (
                    Status.CONVERGED,
                    f"After {len(run.history)} iterations the error is within the accuracy of {accuracy:g}.",
                )
            stopped += f", with an estimated error of {gap.error:.3g}"
        if run.provisional.any() and run.progress.measure().on_provisional:
            return status, f"{stopped}; the objective rests on an unproved first bound, so it may not be a bound."
        return status, f"{stopped}; the objective is still a valid bound."

    def restore(self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> "SDDPSolution":
        """The solution whose cuts were saved as `arrays`."""
        from .solution import SDDPSolution

        ties = self._ties(model, beliefs, arrays) if "ties_on_data" in arrays else None
        return SDDPSolution(model, beliefs, arrays, seed=self.seed, ties=ties)

    def _ties(self, model: Model, beliefs: Sequence[Belief], arrays: dict[str, Array]) -> "CutTies | None":
        """What settles a forecast's ties on the data, if there is a forecast."""
        from .ties import CutTies

        if not has_forecasts(beliefs) or model.has_integers:
            return None
        iterations = int(np.clip(len(arrays["history"]), *_ITERATIONS_ON_DATA))
        return CutTies(model, beliefs, arrays, SDDP(iterations=iterations, seed=self.seed).solve)


def _lost_in_rounding(run: "Run", solution: "SDDPSolution") -> bool:
    """Whether the error passed only because the objective was taken for zero, which it is not."""
    accuracy, error = run.model.accuracy, solution.solver_error
    passed = run.progress.measure().within(accuracy)
    return passed and abs(solution.objective) > accuracy * error and not solution.accepts(error)


def _verdict_on_integers(run: "Run") -> tuple[Status, str]:
    """No cut closes the gap any further, but it may be small enough as it is."""
    gap, accuracy = run.progress.measure(), run.model.accuracy
    if gap.within(accuracy) and not gap.on_provisional:
        return Status.CONVERGED, f"No cut narrows the gap further, and it is within the accuracy of {accuracy:g}."
    return Status.INACCURATE, _integer_gap(run)


def _integer_gap(run: "Run") -> str:
    remedy = "Try socfw.Grid or socfw.ExtensiveForm" if run.model.bounded else "Give every state two bounds"
    return (
        f"The integers leave a gap of {run.progress.measure().error:.2g} that no cut closes, though the objective is a "
        f"valid bound. {remedy}, or accept a looser accuracy."
    )
