"""The revenue optimisation with stochastic prices problem: sell down a stock."""

from typing import Any

import socfw

from .rosp_exact import ROSPClosedForm
from .rosp_model import ROSPModel
from .rosp_theorems import checks
from .simulated import Simulation


class ROSP(ROSPModel):
    """Revenue optimisation with stochastic prices (ROSP) sells down a stock that costs money to keep.

    Each stage sees a price, sells some stock, and pays a storage cost C on what it keeps.
    `C(y) = linear_cost * y + quadratic_cost * y^2 / 2`. The closed forms need C to be smooth and strictly convex.

    Args:
        discount (float): The factor applied once a stage.
        initial_stock (float): The stock to sell.
        linear_cost (float): C's slope at no stock.
        quadratic_cost (float): C's curvature.
        cost (Callable | None): Any function of the stock kept, in place of C.

    Example:
        >>> import problems, socfw
        >>> problem = problems.ROSP()
        >>> round(socfw.solve(problem, problem.example_data()).objective, 2)
        1.53
    """

    def example_data(self) -> list[float]:
        return [0.4, 0.7, 1.1, 2.6]

    def example_truth(self) -> Any:
        from scipy import stats

        return stats.expon()

    def example_history(self) -> Any:
        """A year of simulated daily prices near 1, with dear and cheap spells and a few spikes."""
        made = Simulation("2024-01-01", 366, "D")
        return made.frame({"price": 0.95 * made.factor(0.5, 0.6) + made.spikes(0.03, 1.5)})

    def solvers(self) -> dict[str, socfw.Solver]:
        return {"closed-form": ROSPClosedForm()}

    def theorem_checks(self, data: Any, truth: Any) -> list[socfw.Check]:
        return checks(self, data, truth)
