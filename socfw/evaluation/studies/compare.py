"""Which method wins out of sample, for each size of sample."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...ambiguity.methods import SDP, form_beliefs
from ...errors import SocfwError, UnsupportedError, collect_warnings, instance, number, warn, whole
from ...model.fingerprint import take_fingerprint
from ...model.model import ACCURACY, Model
from ...model.policy import Policy
from ...model.problem import Problem
from ...noise.distributions import Discrete, Distribution, bind_nodes, map_shared
from ...progress import status, working
from ...solvers.base import Solver
from ...solvers.entry import solve_model, warn_if_autocorrelated
from ...solvers.grid.solver import Grid, require_absorption
from ...solvers.grid.stages import most_free_controls
from ..equation import truth_atoms
from ..evaluate import Automatic, Evaluator
from ..workers import parallel
from .calibration import Calibration, calibrate
from .contenders import Contender, contenders, describe_failure

if TYPE_CHECKING:
    from .study import Study

_CHECKED_FITS = 2  # for each contender, or one for each sample size if that is more
_MOST_SAMPLES, _MOST_RUNS = 10_000_000, 20_000_000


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

    def score(self, name: str, data: Sequence[Discrete], size: int, replication: int) -> tuple[float, float]:
        policy, predicted = self.contenders[name].train(self.model, data, self.calibrations[name, size].solver)
        check = replication == 0 and not (policy.fast and self.calibrations[name, size].error)
        evaluator = self.evaluator or Automatic(light=True, check=check, grid=name not in self.off_grid)
        rng = np.random.default_rng([self.seed, size, replication, 1])
        value = float(evaluator.evaluate(self.model, policy, self.truth, rng).mean)
        if not np.isfinite(value):
            raise SocfwError(f"The out-of-sample value is {value}.")
        return value, predicted

    def run(self, task: tuple[int, ...]) -> list[dict[str, Any]]:
        size, start, stop = task
        runs = []
        for replication in range(start, stop):
            data = self.samples(size, replication)
            for name in self.contenders:
                run: dict[str, Any] = {"method": name, "n_samples": size, "replication": replication}
                with collect_warnings() as run["warnings"]:
                    try:
                        run["value"], run["predicted"] = self.score(name, data, size, replication)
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
        reason = ""
        for candidate in [solver, None] if solver else [None]:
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


def compare(
    problem: Problem,
    methods: Any,
    truth: Any,
    *,
    sample_sizes: Iterable[int] = (2, 5, 10),
    replications: int = 200,
    seed: int = 0,
    solver: Solver | None = None,
    evaluator: Evaluator | None = None,
    quantile: float = 0.05,
    confidence: float = 0.95,
    accuracy: float = ACCURACY,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: Any = None,
    progress: bool = False,
) -> "Study":
    """Draw `replications` sample sets of each size from `truth`, train every method on each, and
    evaluate the policies under `truth`. A history as `truth` is drawn from with replacement.

    `methods` maps names to a `Method`, a (method, solver) pair, or a fixed `Policy`. The work is
    spread over `n_jobs` processes or a Dask `client`, and resumes from a `checkpoint` file; none of
    these changes the result. Each method's solver is held to `accuracy` on a few sample sets, and no
    winner is called by less than the errors found there.
    """
    from .study import Study

    model, entries = Model(problem, accuracy), contenders(methods, solver)
    bound = bind_nodes(model, truth)
    warn_if_autocorrelated(model, bound)
    if evaluator is not None:
        instance("evaluator", evaluator, Evaluator, "socfw.Simulation()")
    given = sample_sizes if np.iterable(sample_sizes) else [sample_sizes]
    sizes = sorted({whole("Each of sample_sizes", size, most=_MOST_SAMPLES) for size in given})
    if not sizes:
        raise SocfwError("sample_sizes is empty. Give at least one, such as [5].")
    count = whole("replications", replications)
    whole("replications times sample sizes times methods", count * len(sizes) * len(entries), most=_MOST_RUNS)
    quantile, confidence = number("quantile", quantile, 0, 1), number("confidence", confidence, 0, 0.999999, above=True)
    plan = {"sample_sizes": sizes, "replications": count}
    job = Replications(model, entries, bound, evaluator, whole("seed", seed, 0), plan)
    require_absorption(model, form_beliefs(SDP(), truth_atoms(bound, 64)) if model.endless else [])
    with working("Checking the solvers"):
        job.calibrate()
    block = int(np.clip(count // 20, 1, 25))
    tasks = [(size, start, min(start + block, count)) for size in sizes for start in range(0, count, block)]
    blocks = parallel.run(
        job, tasks, "Sample sets", n_jobs=n_jobs, client=client, checkpoint=checkpoint, progress=progress
    )
    runs = [run for results in blocks for run in results]
    if all("error" in run for run in runs):
        raise SocfwError(
            f"Every replication failed. The first, on the samples {runs[0]['samples']}: {runs[0]['error']}"
        )
    settings = {
        "problem": repr(problem),
        "methods": {name: repr(entry.rule) for name, entry in entries.items()},
        **plan,
        "seed": job.seed,
        "solver": repr(solver) if solver else "automatic",
        "evaluator": repr(evaluator) if evaluator else "automatic",
        "quantile": quantile,
        "confidence": confidence,
        "accuracy": model.accuracy,
    }
    shared = solver or next((entry.solver for entry in entries.values() if entry.solver), None)
    with working("Solving with the truth known"):
        optimum = job.optimum(shared)
    return Study(job, runs, optimum, quantile, settings)
