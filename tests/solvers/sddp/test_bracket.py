"""The bracket against exact optima. `SOCFW_BRACKETS=200` tries more problems."""

import os

import numpy as np
import pytest
from models import PRICES, Storage, build, variant

import socfw
from problems import Hydrothermal, Inventory, MultiReservoir
from socfw import DRO, SDDP, SDP, Control, CVaR, ExtensiveForm, State

pytestmark = pytest.mark.filterwarnings("ignore:SDDP did not converge")


def random_convex(seed):
    """Linked stores that meet a demand, on a line of stages or a lattice, for a cost or a reward."""
    rng = np.random.default_rng(seed)
    size, sign, curved = rng.integers(1, 4), rng.choice([1, -1]), rng.random() < 0.2
    mixing, yields, floor = (
        np.triu(rng.uniform(0, 0.3, (size, size)), 1) + np.eye(size),
        rng.uniform(0.5, 2, size),
        rng.random() < 0.3,
    )
    horizon = (
        socfw.Lattice([[[0.4, 0.6]], [[0.7, 0.3], [0.1, 0.9]]])
        if rng.random() < 0.3
        else socfw.Finite(rng.integers(2, 5))
    )
    demands = rng.uniform(1, 4, horizon.size) * size
    problem = build(
        sense="min" if sign > 0 else "max",
        discount=rng.uniform(0.8, 1),
        horizon=horizon,
        noises={"rain": size},
        states={"held": State(0, [None if rng.random() < 0.2 else 6] * size, initial=3)},
        controls={"used": Control(0, [9] * size), "bought": Control(0, None)},
        transition=lambda s: {"held": s.held + s.rain - np.linalg.inv(mixing) @ s.used},
        constraints=lambda s: [yields @ s.used + s.bought >= demands[s.node], s.next.held[0] >= floor * 0.5 * s.node],
        objective=lambda s: (
            sign * (s.bought + (s.bought**2 if curved else 4 * socfw.math.maximum(s.bought - 1, 0)) + 0.1 * s.held[0])
        ),
    )
    return problem, rng.uniform(0.5, 3, (3, size)), DRO(CVaR(0.6)) if rng.random() < 0.3 else SDP()


NEARLY_SINGULAR = 72  # its hull leads the simplex kernel to a basis whose point is all rounding
LOWERED = 113  # cut selection lowers its bound after the bracket has been proved


@pytest.mark.parametrize("seed", sorted({*range(int(os.environ.get("SOCFW_BRACKETS", 8))), NEARLY_SINGULAR, LOWERED}))
def test_it_holds_the_extensive_forms_value_at_any_iteration(seed):
    problem, data, method = random_convex(seed)
    exact = socfw.solve(problem, data, method, ExtensiveForm())
    assert exact.bracket[0] < exact.objective < exact.bracket[1] < exact.bracket[0] + 1e-4 * (1 + abs(exact.objective))
    for iterations in (1, 5, 50):
        low, high = socfw.solve(problem, data, method, SDDP(iterations=iterations)).bracket
        assert low <= exact.objective <= high
    assert high - low < 0.02 * (1 + abs(exact.objective))


@pytest.mark.parametrize(
    "problem, data, method, optimum",
    [
        (Hydrothermal(), [0, 20, 40, 140], SDP(), 374.145496),
        (Hydrothermal(), [0, 20, 40, 140], DRO(CVaR(0.5)), 2189.863531),
    ],
)
def test_on_a_cycle(problem, data, method, optimum):
    for solver in (SDDP(iterations=1), SDDP(iterations=5), SDDP(), socfw.Grid(points=5)):
        low, high = socfw.solve(problem, data, method, solver).bracket
        assert low <= optimum <= high < np.inf
    assert high - low < 1e-3 * optimum


def test_nothing_is_proved_of_a_problem_that_is_not_convex():
    problem = Inventory(stages=3)
    assert socfw.solve(problem, problem.example_data(), solver=socfw.Grid()).bracket == (-np.inf, np.inf)


def test_three_stage_brazil(shared):
    problem = MultiReservoir(shared / "brazil", stages=3)
    data = socfw.PerNode([[[39717.564, 6632.5141, 15897.183, 2525.2938]], *problem.inflows().data[1:]])
    low, high = socfw.solve(problem, data, solver=SDDP(iterations=400)).bracket
    assert low <= 782_309.19 <= high < 1.005 * low


def test_the_table_of_cuts_bounds_the_value_that_follows():
    problem = variant(Storage, horizon=socfw.Finite(2))
    solution, exact = (socfw.solve(problem, PRICES, solver=solver) for solver in (SDDP(), ExtensiveForm()))
    cuts, stocks = solution.cut_table().query("node == 0"), np.linspace(0, 1, 5)
    bound = (cuts["intercept"].to_numpy() + stocks[:, None] * cuts["stock"].to_numpy()).min(axis=1)
    assert bound == pytest.approx(0.99 * exact.value(stock=stocks, node=1), abs=1e-5)
    assert socfw.plot_bounds(solution).lines[0].get_ydata()[-1] == pytest.approx(solution.objective)


def test_training_stops_on_a_bracket_that_it_can_afford():
    problem, inflows = variant(Hydrothermal, horizon=socfw.Finite(6)), np.random.default_rng(0).uniform(0, 70, 30)
    solution = socfw.solve(problem, inflows, solver=SDDP())
    low, high = solution.bracket
    assert "bracket" in solution.message and high - low <= solution.error + 1e-5 * low < 1e-3 * low
    assert low <= socfw.solve(problem, inflows, solver=socfw.Grid(points=4001)).objective <= high
