"""Sample paths of a policy, as a table."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import instance, warning_once, whole
from ..model.extras import extras
from ..model.model import Model
from ..model.policy import Policy
from ..model.problem import Problem
from ..model.variables import HIDDEN
from ..noise.rollout import roll
from ..progress import working
from ..reductions.join import at_step, with_data
from .following import played_in

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 200_000_000


def free_name(name: str, model: Model) -> str:
    """A bookkeeping column's name, with underscores added if a variable already has it."""
    while name in (*model.states.labels, *model.noises.labels, *model.controls.labels, *extras(model).labels):
        name += "_"
    return name


def simulate(
    problem: Problem, policy: Policy, truth: Any = None, *, paths: int = 100, stages: int | None = None, seed: int = 0
) -> "pd.DataFrame":
    """Sample paths of a policy, as a table.

    Args:
        problem: The problem to play it in.
        policy: A solution's policy, or your own.
        truth: Any form of data that `solve` takes.
        paths: How many.
        stages: By default a finite horizon's length, and otherwise 50.
        seed: The seed of the draws, which do not depend on the policy.

    Returns:
        One row for each path and stage: `path`, `stage`, `node`, every state (as the stage begins), noise
        and control, each recorded quantity, each named constraint's `NAME_dual`, the stage's `objective`, and
        `discounted`. That sums to the path's total, so the last stage of a finite horizon has the terminal value in it.

    Example:
        >>> import problems, socfw
        >>> from scipy import stats
        >>> problem = problems.ROSP()
        >>> policy = socfw.solve(problem, [0.4, 0.7, 1.1, 2.6]).policy
        >>> list(socfw.simulate(problem, policy, stats.expon(), paths=3, stages=2))
        ['path', 'stage', 'node', 'stock', 'price', 'keep', 'objective', 'discounted']
    """
    import pandas as pd

    base = Model(at_step(problem, truth))
    model, bound = with_data(base, truth)
    instance("policy", policy, Policy, "solution.policy")
    length = whole("stages", stages) if stages is not None else 50 if base.graph.cyclic else base.graph.size
    whole("paths times stages", whole("paths", paths) * length, most=_MOST_ROWS)
    rng = np.random.default_rng(whole("seed", seed, 0))
    keys, rows, shown, player = [], [], extras(base), played_in(model, policy)
    with warning_once(), working("Simulating"):
        for visit in roll(model, player, bound, np.full(paths, length), rng):
            total = visit.total(model.discount)
            money = model.sign * np.column_stack([visit.step.cost, model.discount**visit.stage * total]) + 0.0
            keys.append(np.column_stack(np.broadcast_arrays(visit.paths, visit.stage, model.stages[visit.node].node)))
            case, asked = (
                (*model.reveal(visit.node, visit.states, visit.noises), visit.controls),
                (visit.states, visit.noises, visit.controls),
            )
            prices = player.prices(model, visit.node, *asked) if model.stages[visit.node].named.size else None
            rows.append(np.hstack([*case, shown.columns(model.stages[visit.node].node, *case, prices), money]))
    first = [free_name(name, base) for name in ("path", "stage", "node")]
    last = [free_name(name, base) for name in ("objective", "discounted")]
    labels = [*base.states.labels, *base.noises.labels, *base.controls.labels, *shown.labels, *last]
    frame = pd.concat(
        [pd.DataFrame(np.vstack(keys), columns=first), pd.DataFrame(np.vstack(rows), columns=labels)], axis=1
    )
    return frame.drop(columns=list(HIDDEN), errors="ignore").sort_values(first[:2], ignore_index=True)
