"""Plays a policy on a StochOptFormat file's validation scenarios."""

from typing import Any

import numpy as np

from ...errors import SocfwError, instance
from ...model.model import Model
from ...model.policy import Policy
from ...model.problem import Problem
from ..files import FilePath
from .read import FileProblem
from .write import write_json


def write_stochoptformat_result(path: FilePath, problem: Problem, policy: Policy) -> dict[str, Any]:
    """Play a policy on a file's validation scenarios, and write the result in the format's schema.

    Args:
        path: The JSON file to write.
        problem: A problem from `read_stochoptformat` whose file has validation scenarios.
        policy: The policy to play, such as `solution.policy`.

    Returns:
        What was written: the problem file's checksum and, for each step of each scenario, its
        "objective" and its variables' values under "primal".

    Example:
        >>> import problems, socfw
        >>> source = problems.MultiReservoir(stages=2)
        >>> scenario = [(0, [65, 10]), (1, [50, 12])]
        >>> socfw.write_stochoptformat("model.sof.json", source, [[60, 10]], scenarios=[scenario])
        >>> problem, data = socfw.read_stochoptformat("model.sof.json")
        >>> policy = socfw.solve(problem, data, solver=socfw.SDDP()).policy
        >>> result = socfw.write_stochoptformat_result("result.json", problem, policy)
        >>> [sorted(step) for step in result["scenarios"][0]]
        [['objective', 'primal'], ['objective', 'primal']]
    """
    if not isinstance(problem, FileProblem) or not problem.scenarios:
        raise SocfwError("A result needs a problem that was read from a StochOptFormat file with validation scenarios.")
    instance("policy", policy, Policy, "solution.policy")
    model, scenarios = Model(problem), []
    labels = [*model.states.labels, *model.noises.labels, *model.controls.labels]
    for scenario in problem.scenarios:
        state, steps = model.states.initial[None], []
        for node, support in scenario:
            noise = np.array([support])
            controls = policy.act(model, node, state, noise)
            step = model.step(node, state, noise, controls)
            values = dict(zip(labels, np.hstack([state, noise, controls])[0].tolist()))
            primal = {local: values[name] for local, name in problem.subproblems[node].names.items()}
            objective = float(model.sign * step.cost[0] / problem.weight) + 0.0  # turns -0.0 into 0.0
            steps.append({"objective": objective, "primal": primal})
            state = step.next
        scenarios.append(steps)
    result = {"problem_sha256_checksum": problem.checksum, "scenarios": scenarios}
    write_json(path, result)
    return result
