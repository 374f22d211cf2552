"""The work of `compare`: sample sets, each trained on and then judged under the truth."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..ambiguity.methods import MPC, SDP
from ..clock import Clock
from ..control.calibration import Calibration, calibrate
from ..control.contenders import Contender, describe_failure, for_checkpoint
from ..errors import SocfwError, UnsupportedError, collect_warnings, warn
from ..evaluation.automatic import Automatic
from ..evaluation.equation import truth_atoms
from ..evaluation.evaluators import Evaluator
from ..evaluation.following import played_in
from ..model.fingerprint import take_fingerprint
from ..model.model import ACCURACY, Model
from ..model.policy import Policy
from ..noise.distributions import Discrete, Distribution, map_shared
from ..noise.rollout import Evaluation
from ..processes.history import History, unbroken
from ..processes.independent import Independent
from ..progress import status
from ..reductions.join import join
from ..solvers.base import Solver
from ..solvers.grid.solver import Grid
from ..solvers.grid.stages import most_free_controls
from ..solvers.grid.together import shares_a_grid
from ..solvers.solve import solve_model
from .batches import Batch, Trained

_CHECKED_FITS = 2  # for each contender, or one for each sample size if that is more
# A coarser evaluation grid is taken if, on this many fits, it moves values by at most this share of the accuracy.
_JUDGING_POINTS, _JUDGED_FITS, _JUDGING_SHARE = (101, 201), 4, 0.1
_MOST_HELD = 10_000  # samples for each node, of the sets that are drawn for one batch
_WARM_UP = 200  # rows drawn and dropped, so that a history does not begin where the truth does


def _listed(parts: Sequence[Discrete | History]) -> list[Any]:
    """For a failure's record: the samples, or each node's if they differ."""
    lists = [(part.values[:, 0] if part.values.shape[1] == 1 else part.values).tolist() for part in parts]
    return lists[0] if all(part is parts[0] for part in parts) else lists


class Replications:
    """A study's work. Each replication has its own random streams, so any worker gives the same answer."""

    def __init__(
        self,
        model: Model,
        entries: dict[str, Contender],
        truth: tuple[Model, list[Distribution]],
        evaluator: Evaluator | None,
        seed: int,
        plan: dict[str, Any],
    ) -> None:
        #: `world` is the model that policies are judged in: the problem's, or that joined to a true process.
        self.model, (self.world, self.truth) = model, truth
        self.evaluator, self.seed, self.plan = evaluator, seed, plan
        size = plan["sample_sizes"][-1]
        self.contenders = {
            name: entry.suited_to(lambda e=entry: self.fit(e, self.samples(size, 0)))  # type: ignore[misc]
            for name, entry in entries.items()
        }
        self.calibrations: dict[tuple[str, int], Calibration] = {}
        #: The contenders whose policies an evaluation grid cannot judge.
        self.off_grid: set[str] = set()
        #: By contender and size, the points of an evaluation grid that is coarser than the default.
        self.judging_points: dict[tuple[str, int], int] = {}

    @property
    def thread_safe(self) -> bool:
        """True for built-in parts on a one-state grid, where no code of the user's runs at all."""
        model = self.world
        if (
            model is not self.model
            or self.evaluator
            or model.states.size > 1
            or not model.bounded
            or any(s.opaque_method for s in model.stages)
        ):
            return False
        return model.derived(most_free_controls) <= 2 and all(entry.built_in for entry in self.contenders.values())

    def settings(self) -> dict[str, Any]:
        noises = map_shared(lambda given: given.sample(8, np.random.default_rng(0)), self.truth)
        rules = any(entry.rule_name is not None for entry in self.contenders.values())
        return {
            "problem": take_fingerprint(self.world, noises),
            "methods": for_checkpoint(self.contenders),
            "truth": self.world.process or self.truth,
            "evaluator": self.evaluator,
            "seed": self.seed,
            **({"baseline_rules": self.model.problem.baseline_rules} if rules else {}),
            **({} if self.model.accuracy == ACCURACY else {"accuracy": self.model.accuracy}),
            **self.plan,
        }

    def samples(self, size: int, replication: int) -> Sequence[Any]:
        """`size` independent draws from each distinct distribution."""
        rng = np.random.default_rng([self.seed, size, replication])

        def draw(given: Distribution) -> Discrete:
            if isinstance(given, Discrete) and given.absent:
                return given
            drawn = Discrete(given.sample(size, rng))
            drawn.names = given.names
            return drawn

        return map_shared(draw, self.truth)

    def fit(self, entry: Contender, samples: Sequence[Any]) -> tuple[Any, list[Distribution]]:
        """The model that a contender is solved in, and its data."""
        if entry.process is None:
            return self.model, list(samples)
        if any(given is not samples[0] for given in samples):
            raise UnsupportedError(
                "A process needs a history. Give a fitted process as the truth, such as socfw.Independent."
            )
        joined = join(self.model, entry.process.fit(unbroken(samples[0].values, samples[0].names, Clock())))
        return joined, joined.data

    def calibrate(self) -> None:
        """Check each contender's solver on the first sample sets of each size, and its evaluation on one."""
        sizes = self.plan["sample_sizes"]
        count = min(self.plan["replications"], -(-_CHECKED_FITS // len(sizes)))
        for name, entry in self.contenders.items():
            for size in sizes:
                status(f"Checking {name} on {size:,} samples")
                *fits, spare = (lambda e=entry, n=size, k=k: self.fit(e, self.samples(n, k)) for k in range(count + 1))
                self.calibrations[name, size], policy = calibrate(entry, fits, spare)
                self._calibrate_judging(name, size)
            if policy is not None and policy.fast and self.evaluator is None:
                self._check_evaluation(name, policy)

    def _calibrate_judging(self, name: str, size: int) -> None:
        """Most of a small study's time goes to judging, which seldom needs as many points as solving does."""
        entry, found, model = self.contenders[name], self.calibrations[name, size], self.model
        if not self.thread_safe or model.states.integer.any() or not isinstance(found.solver, Grid):
            return
        rng = np.random.default_rng(0)
        try:
            with collect_warnings():
                fits = (self.fit(entry, self.samples(size, k)) for k in range(_JUDGED_FITS))
                policies = [entry.train(*fit, found.solver)[0] for fit in fits]

                def values(points: int) -> np.ndarray:
                    judge = Automatic(light=True, check=False, points=points)
                    results = [self._judged(judge, policy, rng) for policy in policies]
                    return np.array([result.mean if result.method == "grid" else np.nan for result in results])

                fine = values(0)
                for points in _JUDGING_POINTS:
                    error = float(np.abs(values(points) - fine).mean())
                    if error <= _JUDGING_SHARE * model.accuracy * np.abs(fine).mean():
                        self.judging_points[name, size] = points
                        self.calibrations[name, size] = found._replace(error=found.error + error)
                        return
        except Exception:
            return  # the replications meet the same failure, and record it

    def _check_evaluation(self, name: str, policy: Policy) -> None:
        try:
            with collect_warnings() as notes:
                self._judged(Automatic(light=True), policy, np.random.default_rng(0))
        except Exception:
            return  # the replications meet the same failure, and record it
        if "coarse" in notes:
            self.off_grid.add(name)

    def _judged(self, evaluator: Evaluator, policy: Policy, rng: np.random.Generator) -> Evaluation:
        return evaluator.evaluate(self.world, played_in(self.world, policy), self.truth, rng)

    def _default_judge(self, name: str, size: int, check: bool) -> Automatic:
        points = self.judging_points.get((name, size), 0)
        return Automatic(light=True, check=check, grid=name not in self.off_grid, points=points)

    def _together(self, name: str, size: int, sets: Sequence[Any]) -> dict[int, Trained]:
        entry = self.contenders[name]
        solver = self.calibrations[name, size].solver or entry.solver
        if self.world is not self.model or not isinstance(entry.method, SDP | MPC):
            return {}
        if not (shares_a_grid(solver, self.model) and entry.built_in):
            return {}
        judge = None if self.evaluator else self._default_judge(name, size, False)
        return Batch(self.model, entry.method, solver, judge, self.truth).run(sets)

    def score(
        self, name: str, samples: Sequence[Any], size: int, replication: int, trained: Trained | None = None
    ) -> tuple[float, float, float]:
        """The value, the prediction and the standard error. `trained` is what a batch has found already."""
        entry = self.contenders[name]
        if trained is None:
            model, data = (self.model, []) if entry.is_fixed else self.fit(entry, samples)
            trained = Trained(*entry.train(model, data, self.calibrations[name, size].solver))
        policy, predicted, value = trained
        check = replication == 0 and not (policy.fast and self.calibrations[name, size].error)
        if not (check or math.isnan(value)):
            return value, predicted, 0.0
        rng = np.random.default_rng([self.seed, size, replication, 1])
        found = self._judged(self.evaluator or self._default_judge(name, size, check), policy, rng)
        value = float(found.mean)
        if not np.isfinite(value):
            raise SocfwError(f"The out-of-sample value is {value}.")
        return value, predicted, float(found.stderr)

    def run(self, task: tuple[int, ...]) -> list[dict[str, Any]]:
        size, start, stop = task
        step = max(1, _MOST_HELD // size)
        return [run for k in range(start, stop, step) for run in self._runs(size, range(k, min(k + step, stop)))]

    def _runs(self, size: int, replications: range) -> Iterator[dict[str, Any]]:
        sets = [self.samples(size, replication) for replication in replications]
        batches = {name: self._together(name, size, sets) for name in self.contenders}
        for k, (replication, data) in enumerate(zip(replications, sets)):
            for name, batch in batches.items():
                run: dict[str, Any] = {"method": name, "n_samples": size, "replication": replication}
                with collect_warnings() as run["warnings"]:
                    try:
                        scores = self.score(name, data, size, replication, batch.get(k))
                        run["value"], run["predicted"], run["stderr"] = scores
                    except Exception as error:
                        # A solver that refuses the first sample set refuses the pairing, not the samples.
                        if isinstance(error, UnsupportedError) and replication == 0:
                            raise UnsupportedError(f"{name}: {error}") from error
                        run |= {"error": describe_failure(error), "samples": _listed(data)}
                yield run

    def optimum(self, solver: Solver | None) -> float:
        """The value of SDP on the truth itself, judged as the methods are."""
        known = truth_atoms(self.truth, 256 if self.model.states.size == 1 or self.world is not self.model else 64)
        reason, candidates = "", [solver, None] if solver else [None]
        for candidate in candidates:
            try:
                with collect_warnings() as notes:
                    policy = solve_model(self.world, known, SDP(), candidate).policy
                    rng = np.random.default_rng([self.seed, 0, 0, 1])
                    evaluator = self.evaluator or Automatic(light=True, check=False, grid=not self.off_grid)
                    found = self._judged(evaluator, policy, rng)
                    if found.stderr and not self.evaluator:
                        found = self._judged(Automatic(), policy, rng)
                if "converged" in notes:
                    warn(
                        "optimum",
                        f"Regret may be understated. For the policy that knows the truth: {notes['converged']}",
                    )
                return found.mean
            except SocfwError as error:
                reason = str(error)
        warn("optimum", f"Regret is NaN, because the policy that knows the truth could not be found: {reason}")
        return float("nan")


class HistoryReplications(Replications):
    """Where the truth is a process. A sample set is one `History`."""

    def samples(self, size: int, replication: int) -> Sequence[History]:
        """The last `size` rows of a path that ends where the truth's own history does."""
        rng, process = np.random.default_rng([self.seed, size, replication]), self.world.process
        seasons = process.seasons_from(process.now - size - _WARM_UP, size + _WARM_UP)
        drawn = process.draw(process.latest[None], seasons, rng)[0, _WARM_UP:, self.world.columns].T
        return [unbroken(drawn, self.model.noises.labels, process.history.clock, process.now - size)]

    def fit(self, entry: Contender, samples: Sequence[History]) -> tuple[Any, list[Distribution]]:
        (rows,), truth = samples, self.world.process
        fitted = (entry.process or Independent(truth.season if self.model.graph.size > 1 else None)).fit(rows)
        # Every policy starts where the truth does, whatever its own history ended with.
        past = np.vstack([rows.values, self.world.past_noises])[-len(rows) :]
        joined = join(self.model, fitted.starting(fitted.ending_before(past, truth.history.now), truth.now))
        return joined, joined.data
