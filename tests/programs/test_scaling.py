"""Matrix programs give one answer whatever their units, bounds, penalties and big-Ms."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from models import build
from scipy import sparse
from scipy.optimize import linprog

import socfw
from socfw import Control, ExtensiveForm, State, math as m
from socfw.programs.backends.highs import Highs
from socfw.programs.conflicts import find_conflict
from socfw.programs.engine import Engine
from socfw.programs.program import Program


def depot(kind, money=1.0, volumes=(1.0, 1.0), penalty=0.0, loose=1.0):
    """Two goods over three stages. No option changes the optimum, other than by the factor `money`."""
    unit, prices = np.array(volumes), np.array([[1, 2.5], [2.8, 0.7], [1.6, 1.9]])

    def objective(s):
        make, stock = s.make / unit, s.stock / unit
        cost = m.dot(prices[s.node], make) + m.sum(0.2 * stock + 5 * s.buy / unit)
        cost += penalty * m.maximum(stock[0] - 55, 0)
        if "quadratic" in kind:
            cost += 0.1 * m.sum(make**2) + 0.2 * (make[0] - stock[1]) ** 2
        if "conic" in kind:
            cost += (
                m.exp(make[0] / 4) - m.sqrt(s.make[1]) / unit[1] ** 0.5 + (s.stock[0] + unit[0]) ** -2 * unit[0] ** 2
            )
            cost -= m.log(s.make[0] + unit[0]) - np.log(unit[0])
        if "concave" in kind:
            cost += m.minimum(2 * make[0], 3 + make[0] / 4)
        return money * (cost + 4 * m.sum(s.on))

    whole = "integer" in kind
    return build(
        horizon=socfw.Finite(3),
        noises=("demand",),
        states={"stock": State(0, 60 * loose * unit, initial=3 * unit)},
        controls={
            "make": Control(0, 60 * loose * unit),
            "buy": Control(0, 60 * loose * unit),
            "on": Control(0, [1, 1], integer=whole),
        },
        constraints=lambda s: [s.make <= 60 * loose * unit * s.on if whole else m.sum(s.make / unit) <= 7],
        transition=lambda s: {"stock": 0.9 * s.stock + s.make + s.buy - s.demand * unit},
        objective=objective,
    )


@pytest.mark.parametrize(
    "kind", ["linear", "quadratic", "conic", "integer", "concave", "robust", "robust quadratic", "integer quadratic"]
)
def test_units_bounds_and_penalties_change_nothing(kind):
    method = socfw.DRO(socfw.ChiSquared(0.2)) if "robust" in kind else None
    data = [6] if kind == "integer quadratic" else [2, 6]
    plain = socfw.solve(depot(kind), data, method, ExtensiveForm()).objective
    for options in (
        {"money": 1e-9, "volumes": (1e9, 1e9)},
        {"money": 1e9, "volumes": (1e-9, 1e4)},
        {"penalty": 1e9, "loose": 1e6},
    ):
        solution = socfw.solve(depot(kind, **options), data, method, ExtensiveForm())
        assert solution.objective == pytest.approx(plain * options.get("money", 1), rel=1e-6, abs=0)
        assert 0 < solution.error < 1e-5 * abs(solution.objective)


def test_rescaled_rows_and_columns_give_the_value_point_and_duals():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        matrix, cost = rng.uniform(0.2, 2, (5, 8)) * (rng.random((5, 8)) < 0.6) + np.eye(5, 8), rng.uniform(1, 3, 8)
        rows, columns, money = (10.0 ** rng.integers(-9, 10, size) for size in (5, 8, None))
        scaled, engine = sparse.csr_array(rows[:, None] * matrix / columns), Engine()
        for needs in rng.uniform(1, 4, (3, 5)):
            exact = linprog(cost, -matrix, -needs)
            limits = needs * rows, np.full(5, np.inf), np.zeros(8), 1e7 * columns
            outcome = engine.solve(Program(money * cost / columns, 0.0, scaled, *limits))
            assert engine.has_basis and outcome.value / money == pytest.approx(exact.fun)
            assert outcome.point / columns == pytest.approx(exact.x, abs=1e-8)
            assert outcome.reduced_cost * columns / money == pytest.approx(exact.lower.marginals, abs=1e-8)
            assert outcome.prices * rows / money == pytest.approx(-exact.ineqlin.marginals, abs=1e-8)


def test_a_wrong_answer_from_highs_is_not_passed_on(monkeypatch):
    solve = Highs.solve
    monkeypatch.setattr(Highs, "solve", lambda self, p, cold: solve(self, replace(p, cost=-p.cost), cold=cold))
    program = Program(
        np.array([1.0, 2]), 0.0, sparse.csr_array([[1.0, 1]]), *np.array([[3.0], [9]]), np.zeros(2), np.full(2, 5.0)
    )
    assert Engine().solve(program).value == pytest.approx(3)


def test_a_small_row_beside_large_ones_is_kept():
    rows = sparse.csr_array([[1.0, 1, 0], [0, 1, -1], [0, 0, 1]])
    program = Program(
        np.array([1, 1e12, 0]), 0.0, rows, np.array([1e6, 0, 1e-6]), np.full(3, np.inf), np.zeros(3), np.full(3, np.inf)
    )
    assert Engine().solve(program).value == pytest.approx(2e6)
    closed = replace(program, row_lower=np.array([1e4, 0, 1e-3]), upper=np.array([np.inf, 9e-4, np.inf]))
    assert Engine().solve(closed).status == "infeasible"


def test_a_rare_disaster_is_insured():
    problem = build(
        horizon=socfw.Finite(3),
        noises=("loss",),
        states={"cover": State(0, 1, initial=0)},
        controls={"buy": Control(0, 1)},
        transition=lambda s: {"cover": s.buy},
        objective=lambda s: s.buy + 3e12 * m.maximum(s.loss - s.cover, 0),
    )
    rare = socfw.Discrete([0, 0.5], [1 - 1e-12, 1e-12])
    assert socfw.solve(problem, socfw.PerNode([[0], rare, rare]), solver=ExtensiveForm()).objective == pytest.approx(1)


@pytest.mark.parametrize("solver", [None, "highs", "scip"])
@pytest.mark.parametrize("big", [1e8, 1e11])
def test_lot_sizing_with_a_big_m_matches_enumeration(solver, big):
    if solver == "scip":
        pytest.importorskip("pyscipopt")
    demand = np.array([3, 1, 6, 2, 0.5, 4])

    def cost(starts):
        sources = np.maximum.accumulate(np.arange(6) * starts)
        return 7 * sum(starts) + (np.arange(6) - sources) @ demand

    problem = build(
        horizon=socfw.Finite(6),
        states={"stock": State(0, None, initial=0)},
        controls={"make": Control(0, None), "off": Control(0, 1, integer=True)},
        constraints=lambda s: [s.make <= big * (1 - s.off)],
        transition=lambda s: {"stock": s.stock + s.make - demand[s.node]},
        objective=lambda s: 7 * (1 - s.off) + s.stock + s.make - demand[s.node],
    )
    best = min(cost((1, *rest)) for rest in itertools.product((0, 1), repeat=5))
    solution = socfw.solve(problem, solver=ExtensiveForm(solver=solver))
    assert solution.objective == pytest.approx(best) and solution.error < 1e-4


def test_a_big_m_that_is_needed_is_kept():
    problem = build(
        horizon=socfw.Finite(1),
        states={"x": State(0, 1, initial=0)},
        controls={"sell": Control(0, None), "open": Control(0, 1, integer=True)},
        constraints=lambda s: [s.sell <= 1e8 * s.open, s.sell >= s.open],
        transition=lambda s: {"x": s.x},
        objective=lambda s: 50 * s.open - 1e-6 * s.sell,
    )
    assert socfw.solve(problem, solver=ExtensiveForm()).objective == pytest.approx(-50)


def test_a_conflict_is_infeasible_and_irreducible():
    def feasible(program, members):
        rows = [k for kind, k in members if kind == "row"]
        bounds = [(0 if ("lower", k) in members else None, 1 if ("upper", k) in members else None) for k in range(5)]
        return linprog(np.zeros(5), program.matrix.toarray()[rows], program.row_upper[rows], bounds=bounds).status == 0

    found = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        matrix = sparse.csr_array(rng.normal(size=(12, 5)))
        program = Program(
            np.ones(5), 0.0, matrix, np.full(12, -np.inf), rng.normal(0.8, 1, 12), np.zeros(5), np.ones(5)
        )
        if Engine().solve(program).status == "infeasible":
            members, found = find_conflict(program), found + 1
            assert not feasible(program, members)
            assert all(feasible(program, set(members) - {member}) for member in members)
    assert found > 3


def one_control(objective, control):
    states = {"x": State(0, 1, initial=0)}
    members = {"controls": {"u": control, "v": Control(1, 2)}, "transition": lambda s: {"x": s.x}}
    return build(horizon=socfw.Finite(1), states=states, objective=objective, **members)


@pytest.mark.parametrize(
    "objective, control, exact",
    [
        (lambda s: m.exp(30 - s.u), Control(0, 1), np.exp(29)),
        (lambda s: m.exp(-40 - s.u), Control(0, 1), np.exp(-41)),
        (lambda s: s.u - m.sqrt(s.u), Control(0, 1e30), -0.25),
        (lambda s: 1e-12 * s.u - m.log(s.u), Control(0, None), 1 - np.log(1e12)),
        (lambda s: -s.u, Control(0, 1e25), -1e25),
    ],
)
def test_an_answer_far_from_the_size_of_the_data(objective, control, exact):
    found = socfw.solve(one_control(objective, control), solver=ExtensiveForm()).objective
    assert found == pytest.approx(exact, rel=1e-6, abs=0)


def test_a_faint_ray_and_an_empty_domain_are_reported():
    with pytest.raises(socfw.SocfwError, match="is unbounded"):
        socfw.solve(one_control(lambda s: s.v - 1e-13 * s.u, Control(0, None)), solver=ExtensiveForm())
    with pytest.raises(socfw.InfeasibleError, match="positive argument"):
        socfw.solve(one_control(lambda s: -m.log(s.x + s.u), Control(0, 0)), solver=ExtensiveForm())


@pytest.mark.parametrize("crumb", [1e-9, 0.1 + 0.2 - 0.3])
@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda s: m.sum(m.abs(s.u - 1) + 0.5 * s.u) + 0.1 * m.abs(s.next.y) - s.v, 1.5 - 0.9),
        (lambda s: m.sum(s.u - m.log(s.u)) + 0.1 * m.abs(s.next.y) - s.v, 3 - 0.9),
        (lambda s: m.sum(m.abs(s.u - 1) + 0.5 * s.u) - m.sqrt(s.next.y), 1.5 - 1),
        (lambda s: m.sum((s.u - 1) ** 2) + (s.u[0] - s.v) ** 2 + 0.1 * m.abs(s.next.y), 0.095),
        (lambda s: m.sum(s.u - m.log(s.u)) + m.abs(s.next.y), 3),
    ],
)
def test_a_stock_that_is_only_rounding_does_not_hide_what_is_worth_doing_with_it(crumb, cost, best):
    problem = build(
        horizon=socfw.Finite(1),
        states={"y": State(None, None, initial=crumb)},
        controls={"u": Control(0, [9] * 3), "v": Control(0, 1)},
        transition=lambda s: {"y": s.y + s.v},
        objective=cost,
    )
    assert socfw.solve(problem, solver=ExtensiveForm()).objective == pytest.approx(best, abs=1e-6)
