"""What a policy really earns under a true distribution."""

from typing import Any

import numpy as np

from ..errors import SocfwError, instance, warning_once, whole
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import Problem
from ..noise.rollout import Evaluation
from ..progress import working
from ..reductions.join import at_step, with_data
from .automatic import Automatic, require_an_end
from .evaluators import Evaluator, Simulation
from .following import played_in


def evaluate(
    problem: Problem,
    policy: Policy,
    truth: Any = None,
    *,
    evaluator: Evaluator | None = None,
    paths: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """A policy's expected objective from the initial state, when the noise follows `truth`.

    Args:
        problem: The problem to play it in.
        policy: A solution's policy, or your own.
        truth: Any form of data that `solve` takes. It need not be the process that the policy was solved with.
        evaluator: By default the value is computed where few reachable states or a grid allow, and
            simulated otherwise.
        paths: Asks for simulation, with this many paths.
        seed: The seed of any simulation.

    Returns:
        The `mean`, its `stderr` or `grid_error`, and the `method` that gave it.

    Example:
        >>> import problems, socfw
        >>> from scipy import stats
        >>> problem = problems.ROSP()
        >>> policy = socfw.solve(problem, [0.4, 0.7, 1.1, 2.6]).policy
        >>> found = socfw.evaluate(problem, policy, stats.expon())
        >>> round(found.mean, 3), found.method
        (1.394, 'grid')
    """
    model, bound = with_data(Model(at_step(problem, truth)), truth)
    instance("policy", policy, Policy, "solution.policy")
    if evaluator is not None and paths is not None:
        raise SocfwError("Give either paths or an evaluator, not both.")
    evaluator = evaluator or (Automatic() if paths is None else Simulation(paths=paths))
    instance("evaluator", evaluator, Evaluator, "socfw.Simulation()")
    rng = np.random.default_rng(whole("seed", seed, 0))
    with warning_once(), working("Evaluating"):
        if model.endless and not isinstance(evaluator, Automatic):
            require_an_end(model, bound)
        return evaluator.evaluate(model, played_in(model, policy), bound, rng)
