"""The stochastic growth model of Aruoba and Fernandez-Villaverde's language benchmark."""

from typing import Any

import numpy as np

import socfw
from socfw import Control, State, Values

PRODUCTIVITY = (0.9792, 0.9896, 1.0, 1.0106, 1.0212)
# As published: the middle row sums to 1.0001.
PUBLISHED_MATRIX = np.array(
    [
        [0.9727, 0.0273, 0, 0, 0],
        [0.0041, 0.9806, 0.0153, 0, 0],
        [0, 0.0082, 0.9837, 0.0082, 0],
        [0, 0, 0.0153, 0.9806, 0.0041],
        [0, 0, 0, 0.0273, 0.9727],
    ]
)


class Growth(socfw.Problem):
    """An economy that splits its output between consumption and next period's capital.

    Output is z k^alpha, where k is capital and the productivity z is set by the node of a Markov chain.
    The exact policy is k' = alpha * discount * z * k^alpha.

    Args:
        alpha: Capital's share of output.
        discount: The factor applied once a stage.
        productivity: z at each node. The middle node is the first.
        matrix: The transition matrix of z. The default is the published one, with its rows scaled to sum to 1.

    Example:
        >>> import problems
        >>> round(problems.Growth().steady_state, 4)
        0.1782
    """

    sense = "max"

    def __init__(
        self, *, alpha: float = 1 / 3, discount: float = 0.95, productivity: Any = PRODUCTIVITY, matrix: Any = None
    ) -> None:
        self.alpha, self.discount, self.productivity, self.matrix = alpha, discount, productivity, matrix
        rows = PUBLISHED_MATRIX / PUBLISHED_MATRIX.sum(axis=1, keepdims=True) if matrix is None else matrix
        self.horizon = socfw.Markov(rows, initial=len(productivity) // 2)
        self.steady_state = steady = (alpha * discount) ** (1 / (1 - alpha))
        self.states = {"capital": State(steady / 2, 1.5 * steady, initial=steady)}
        self.controls = {"invest": Control(steady / 2, 1.5 * steady)}

    def output(self, s: Values) -> Any:
        """This stage's output, z k^alpha."""
        return self.productivity[s.node] * s.capital**self.alpha

    def bounds(self, s: Values) -> dict[str, Any]:
        return {"invest": (None, self.output(s))}

    def transition(self, s: Values) -> dict[str, Any]:
        return {"capital": s.invest}

    def objective(self, s: Values) -> Any:
        return (1 - self.discount) * socfw.math.log(self.output(s) - s.invest)
