"""The work of `compare`: sample sets, each trained on and then judged under the truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...ambiguity.methods import SDP
from ...errors import SocfwError, UnsupportedError, collect_warnings, warn
from ...model.fingerprint import take_fingerprint
from ...model.model import ACCURACY, Model
from ...model.policy import Policy
from ...noise.distributions import Discrete, Distribution, map_shared
from ...progress import status
from ...solvers.base import Solver
from ...solvers.entry import solve_model
from ...solvers.grid.solver import Grid
from ...solvers.grid.stages import most_free_controls
from ..automatic import Automatic
from ..equation import truth_atoms
from ..evaluators import Evaluator
from .calibration import Calibration, calibrate
from .contenders import Contender, describe_failure

_CHECKED_FITS = 2  # for each contender, or one for each sample size if that is more


class Replications:
    """A study's work. Each replication has its own random streams, so any worker gives the same answer."""

    def __init__(
        self,
        model: Model,
        entries: dict[str, Contender],
        truth: list[Distribution],
        evaluator: Evaluator | None,
        seed: int,
        plan: dict[str, Any],
    ) -> None:
        self.model, self.contenders, self.truth = model, entries, truth
        self.evaluator, self.seed, self.plan = evaluator, seed, plan
        self.calibrations: dict[tuple[str, int], Calibration] = {}
        #: The contenders whose policies an evaluation grid cannot judge.
        self.off_grid: set[str] = set()

    @property
    def thread_safe(self) -> bool:
        """True for built-in parts on a one-state grid, where no code of the user's runs at all."""
        model = self.model
        if self.evaluator or model.states.size > 1 or not model.bounded or any(s.opaque_method for s in model.stages):
            return False
        return model.derived(most_free_controls) <= 2 and all(entry.built_in for entry in self.contenders.values())

    def settings(self) -> dict[str, Any]:
        noises = map_shared(lambda given: given.sample(8, np.random.default_rng(0)), self.truth)
        return {
            "problem": take_fingerprint(self.model, noises),
            "methods": self.contenders,
            "truth": self.truth,
            "evaluator": self.evaluator,
            "seed": self.seed,
            **({} if self.model.accuracy == ACCURACY else {"accuracy": self.model.accuracy}),
            **self.plan,
        }

    def samples(self, size: int, replication: int) -> list[Discrete]:
        """`size` independent draws from each distinct distribution."""
        rng = np.random.default_rng([self.seed, size, replication])

        def draw(given: Distribution) -> Discrete:
            if isinstance(given, Discrete) and given.absent:
                return given
            drawn = Discrete(given.sample(size, rng))
            drawn.names = given.names
            return drawn

        return map_shared(draw, self.truth)

    def calibrate(self) -> None:
        """Check each contender's solver on the first sample sets of each size, and its evaluation on one."""
        sizes = self.plan["sample_sizes"]
        count = min(self.plan["replications"], -(-_CHECKED_FITS // len(sizes)))
        for name, entry in self.contenders.items():
            for size in sizes:
                status(f"Checking {name} on {size:,} samples")
                *fits, spare = (lambda n=size, k=k: (self.model, self.samples(n, k)) for k in range(count + 1))
                self.calibrations[name, size], policy = calibrate(entry, fits, spare)
            if policy is not None and policy.fast and self.evaluator is None:
                self._check_evaluation(name, policy)

    def _check_evaluation(self, name: str, policy: Policy) -> None:
        try:
            with collect_warnings() as notes:
                Automatic(light=True).evaluate(self.model, policy, self.truth, np.random.default_rng(0))
        except Exception:
            return  # the replications meet the same failure, and record it
        if "coarse" in notes:
            self.off_grid.add(name)

    def score(self, name: str, data: Sequence[Discrete], size: int, replication: int) -> tuple[float, float, float]:
        policy, predicted = self.contenders[name].train(self.model, data, self.calibrations[name, size].solver)
        check = replication == 0 and not (policy.fast and self.calibrations[name, size].error)
        evaluator = self.evaluator or Automatic(light=True, check=check, grid=name not in self.off_grid)
        rng = np.random.default_rng([self.seed, size, replication, 1])
        found = evaluator.evaluate(self.model, policy, self.truth, rng)
        value = float(found.mean)
        if not np.isfinite(value):
            raise SocfwError(f"The out-of-sample value is {value}.")
        return value, predicted, float(found.stderr)

    def run(self, task: tuple[int, ...]) -> list[dict[str, Any]]:
        size, start, stop = task
        runs = []
        for replication in range(start, stop):
            data = self.samples(size, replication)
            for name in self.contenders:
                run: dict[str, Any] = {"method": name, "n_samples": size, "replication": replication}
                with collect_warnings() as run["warnings"]:
                    try:
                        run["value"], run["predicted"], run["stderr"] = self.score(name, data, size, replication)
                    except Exception as error:
                        # A solver that refuses the first sample set refuses the pairing, not the samples.
                        if isinstance(error, UnsupportedError) and replication == 0:
                            raise UnsupportedError(f"{name}: {error}") from error
                        shared = all(given is data[0] for given in data)
                        samples = [(d.values[:, 0] if d.values.shape[1] == 1 else d.values).tolist() for d in data]
                        run |= {"error": describe_failure(error), "samples": samples[0] if shared else samples}
                runs.append(run)
        return runs

    def optimum(self, solver: Solver | None) -> float:
        """The value of SDP on the truth itself, judged as the methods are."""
        known = truth_atoms(self.truth, 256 if self.model.states.size == 1 else 64)
        quick = [found.solver for found in self.calibrations.values()]
        # The default grid needs no check here if it passed every other.
        if solver is None and all(isinstance(s, Grid) and isinstance(s.points, int) for s in quick):
            solver = quick[0]
        reason, candidates = "", [solver, None] if solver else [None]
        for candidate in candidates:
            try:
                with collect_warnings() as notes:
                    policy = solve_model(self.model, known, SDP(), candidate).policy
                    rng = np.random.default_rng([self.seed, 0, 0, 1])
                    evaluator = self.evaluator or Automatic(light=True, check=False, grid=not self.off_grid)
                    found = evaluator.evaluate(self.model, policy, self.truth, rng)
                    if found.stderr and not self.evaluator:
                        found = Automatic().evaluate(self.model, policy, self.truth, rng)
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
