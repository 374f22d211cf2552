"""Which method wins out of sample, for each size of sample."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..ambiguity.methods import SDP
from ..errors import SocfwError, UnsupportedError, collect_warnings, instance, number, warn, whole
from ..model.distributions import Discrete, Distribution, bind_nodes, map_shared
from ..model.fingerprint import take_fingerprint
from ..model.model import Model
from ..model.problem import Problem
from ..solvers.base import Solver
from ..solvers.entry import solve_model, warn_if_autocorrelated
from ..solvers.grid.stages import most_free_controls
from . import parallel
from .contenders import Contender, contenders, describe_failure
from .equation import truth_atoms
from .evaluate import Automatic, Evaluator

if TYPE_CHECKING:
    from .study import Study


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

    def score(self, entry: Contender, data: Sequence[Discrete], size: int, replication: int) -> tuple[float, float]:
        policy, predicted = entry.train(self.model, data)
        evaluator = self.evaluator or Automatic(light=True, check=replication == 0)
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
            for name, entry in self.contenders.items():
                run: dict[str, Any] = {"method": name, "n_samples": size, "replication": replication}
                with collect_warnings() as run["warnings"]:
                    try:
                        run["value"], run["predicted"] = self.score(entry, data, size, replication)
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
        reason = ""
        for candidate in [solver, None] if solver else [None]:
            try:
                with collect_warnings() as notes:
                    policy = solve_model(self.model, known, SDP(), candidate).policy
                    rng = np.random.default_rng([self.seed, 0, 0, 1])
                    evaluator = self.evaluator or Automatic(light=True, check=False)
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
    n_jobs: int | None = None,
    client: Any = None,
    checkpoint: Any = None,
    progress: bool = False,
) -> "Study":
    """Draw `replications` sample sets of each size from `truth`, train every method on each, and
    evaluate the policies under `truth`. A history as `truth` is drawn from with replacement.

    `methods` maps names to a `Method`, a (method, solver) pair, or a fixed `Policy`. The work is
    spread over `n_jobs` processes or a Dask `client`, and resumes from a `checkpoint` file; none of
    these changes the result.
    """
    from .study import Study

    model, entries = Model(problem), contenders(methods, solver)
    bound = bind_nodes(model, truth)
    warn_if_autocorrelated(model, bound)
    if evaluator is not None:
        instance("evaluator", evaluator, Evaluator, "socfw.Simulation()")
    given = sample_sizes if np.iterable(sample_sizes) else [sample_sizes]
    sizes = sorted({whole("Each of sample_sizes", size) for size in given})
    if not sizes:
        raise SocfwError("sample_sizes is empty. Give at least one, such as [5].")
    count = whole("replications", replications)
    quantile, confidence = number("quantile", quantile, 0, 1), number("confidence", confidence, 0, 0.999999, above=True)
    plan = {"sample_sizes": sizes, "replications": count}
    job = Replications(model, entries, bound, evaluator, whole("seed", seed, 0), plan)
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
    }
    shared = solver or next((entry.solver for entry in entries.values() if entry.solver), None)
    return Study(job, runs, job.optimum(shared), quantile, settings)
