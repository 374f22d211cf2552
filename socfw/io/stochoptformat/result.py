"""Plays a policy on a StochOptFormat file's validation scenarios."""

from typing import Any

import numpy as np

from ...errors import SocfwError, instance
from ...model.model import Model
from ...model.policy import Policy
from ...model.problem import Problem
from .read import FileProblem
from .write import write_json


def write_stochoptformat_result(path: Any, problem: Problem, policy: Policy) -> dict[str, Any]:
    """Write, and return, each scenario's stage objectives and variables in the format's result schema."""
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
            steps.append({"objective": float(model.sign * step.cost[0] / problem.weight) + 0.0, "primal": primal})
            state = step.next
        scenarios.append(steps)
    result = {"problem_sha256_checksum": problem.checksum, "scenarios": scenarios}
    write_json(path, result)
    return result
