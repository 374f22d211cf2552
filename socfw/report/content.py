"""What the report shows beyond the comparison itself: one trained policy for each method, and its paths."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from ..ambiguity.base import Method
from ..errors import SocfwError
from ..evaluation.simulate import free_name, simulate
from ..model.model import Model
from ..noise.distributions import PerNode
from ..processes.base import Process
from ..solvers.base import Solution
from ..solvers.rules import SimpleRule
from ..solvers.solve import solve_model
from ..studies.advice import Advice
from ..studies.compare_result import Study
from ..studies.sections import between


@dataclass
class Exhibits:
    """`basis` says in words what the policies were trained on, and `walked` what the paths are."""

    model: Model
    data: PerNode | Process
    basis: str
    walked: str
    solutions: dict[str, Solution] = field(default_factory=dict)
    paths: dict[str, pd.DataFrame] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def simulate(self, name: str, policy: Any, truth: Any, seed: int) -> None:
        paths, most_stages = (300, 100) if policy.fast else (30, 24)
        stages = int(min(2 * self.model.duration + 1, most_stages)) if self.model.graph.cyclic else None
        try:
            self.paths[name] = simulate(self.model.problem, policy, truth, paths=paths, stages=stages, seed=seed)
        except SocfwError as error:
            self.failures.append(f"{name} could not be simulated: {error}")


def gather(result: Any) -> Exhibits:
    """The exhibits for a solution, a study, a backtest or advice."""
    if isinstance(result, Advice):
        solution = result.solution
        data = solution.process or PerNode(belief.data for belief in solution.beliefs)
        found = Exhibits(
            solution.model.base, data, f"This policy was trained on the latest {result.settings['window']:,} rows.", ""
        )
        if result.settings["refit"] == "growing":
            found.basis = "This policy was trained on all the rows."
        found.solutions = {} if isinstance(solution.solver, SimpleRule) else {result.choice: solution}
        return found
    if isinstance(result, Solution):
        data = result.process or PerNode(belief.data for belief in result.beliefs)
        found = Exhibits(
            result.model.base,
            data,
            "This policy was trained on the data given.",
            "These paths are simulated, with the noise drawn from the data.",
        )
        found.solutions[type(result.method).__name__] = result
        found.simulate(type(result.method).__name__, result.policy, data, 0)
        return found
    job = result.job
    if isinstance(result, Study):
        size = result.settings["sample_sizes"][-1]
        samples = job.samples(size, 0)
        fits = {name: partial(job.fit, entry, samples) for name, entry in job.contenders.items()}
        model = job.model
        basis = f"These policies were trained on the study's first set of {size} samples."
        walked = "These paths are simulated, with the noise drawn from the true distribution."
    else:
        end = len(job.history)
        fits = {name: partial(each.trainer.model_and_data, job.rows, end) for name, each in job.controllers.items()}
        model = next(iter(fits.values()))()[0].base
        rows = job.history.index[job.schedule.refits.training(end)]
        basis = (
            f"These policies were trained on the latest {len(rows):,} rows, {between(rows[0], rows[-1])}, as they "
            f"would be for the next decision. The problem was then {model.problem!r}."
        )
        walked = "These paths are the backtest's episodes."
    found = Exhibits(model, PerNode([]), basis, walked)
    with suppress(SocfwError):
        joined, bound = next(iter(fits.values()))()
        found.data = joined.process or PerNode(bound)
    for name, entry in job.contenders.items():
        policy = entry.rule
        try:
            if isinstance(entry.rule, Method):
                joined, bound = fits[name]()
                found.solutions[name] = solve_model(joined, bound, entry.rule, entry.solver)
                policy = found.solutions[name].policy
        except SocfwError as error:
            found.failures.append(f"{name} could not be trained: {error}")
            continue
        if isinstance(result, Study):
            found.simulate(name, policy, job.world.process or PerNode(job.truth), job.seed)
        elif len(rows := result.decisions[result.decisions[free_name("method", model)] == name]):
            found.paths[name] = rows
    return found
