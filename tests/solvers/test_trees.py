"""The tree solvers' conflicts, errors, limits and named solvers."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from models import INFLOWS, build, variant

import socfw
from problems import Hydrothermal, Inventory
from socfw import DRO, MPC, Control, ExtensiveForm, Finite, RecedingHorizon, State, math as m
from socfw.programs.trees import pyomo_solve


def tank(start, unit=1.0, integer=False):
    """It must end empty, and drains by at most 2 a stage."""
    return build(
        horizon=Finite(3),
        noises=("rain",),
        states={"level": State(0, 20 * unit, initial=start * unit)},
        controls={"drain": Control(0, 2 * unit, integer=integer), "idle": Control(0, 1)},
        constraints=lambda s: [s.idle <= 0.5, *[s.level + s.rain * unit <= s.drain] * (s.node == 2)],
        transition=lambda s: {"level": s.level + s.rain * unit - s.drain},
        objective=lambda s: s.drain / unit + s.idle,
    )


@pytest.mark.parametrize(
    "problem, method, solver",
    [
        (tank(7), None, ExtensiveForm()),
        (tank(7, 1e-9), None, ExtensiveForm()),
        (tank(7, integer=True), None, ExtensiveForm()),
        (tank(7), None, ExtensiveForm(solver="highs")),
        (tank(7), DRO(socfw.CVaR(0.5)), ExtensiveForm()),
        (tank(7), MPC(), RecedingHorizon()),
    ],
)
def test_a_conflict_is_named(problem, method, solver):
    with pytest.raises(socfw.InfeasibleError, match="node 0, state level=7") as caught:
        socfw.solve(problem, [0], method, solver)
    words = str(caught.value)
    assert "constraint 1 at node 2" in words and "the transition of 'level' at nodes 0, 1" in words
    assert "the upper bound of 'drain' at nodes 0, 1, 2" in words and "constraint 0" not in words


def test_only_the_start_needs_a_feasible_policy():
    solution = socfw.solve(tank(5), [0], solver=ExtensiveForm())
    assert solution.objective == pytest.approx(5)
    with pytest.raises(socfw.InfeasibleError, match="node 1, state level=5.*no policy is feasible from there"):
        solution.policy(node=1, level=5, rain=0)


@pytest.mark.parametrize("method", [socfw.SDP(), DRO(socfw.CVaR(0.5))], ids=repr)
def test_an_outcome_that_cannot_happen_constrains_nothing(method):
    solution = socfw.solve(tank(5), socfw.Discrete([0, 30], [1, 0]), method, ExtensiveForm())
    assert solution.objective == pytest.approx(5) == solution.value(level=5)


def test_a_bet_that_only_the_worst_case_bounds():
    problem = build(
        horizon=Finite(2),
        noises=("gain",),
        states={"stake": State(initial=0)},
        controls={"bet": Control()},
        transition=lambda s: {"stake": s.bet},
        objective=lambda s: 1 - s.gain * s.stake,
    )
    assert socfw.solve(problem, [-1, 3], DRO(socfw.CVaR(0.5)), ExtensiveForm()).objective == pytest.approx(2)
    with pytest.raises(socfw.SocfwError, match="unbounded"):
        socfw.solve(problem, [1, 3], DRO(socfw.CVaR(0.5)), ExtensiveForm())


def test_the_time_limit_gives_the_incumbent_and_its_gap(tmp_path):
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    # A market split problem: any choice is feasible, and no solver proves the best.
    problem = build(
        horizon=Finite(1),
        states={"x": State(0, 1, initial=0)},
        controls={"take": Control(0, np.ones(50), integer=True)},
        transition=lambda s: {"x": s.x},
        objective=lambda s: m.sum(m.abs(weights @ s.take - weights.sum(axis=1) // 2)),
    )
    with pytest.warns(socfw.SocfwWarning, match="stopped at its limit"):
        solution = socfw.solve(problem, solver=ExtensiveForm(time_limit=1))
    assert not solution.converged and solution.error == pytest.approx(solution.objective, rel=1e-3)
    solution.save(tmp_path / "cut")
    with pytest.warns(socfw.SocfwWarning):
        assert socfw.load(tmp_path / "cut", problem).error == solution.error
    with pytest.raises(socfw.SocfwError, match="Raise time_limit"):
        socfw.solve(Inventory(stages=3), [2, 7], solver=ExtensiveForm(time_limit=1e-9))
    with pytest.raises(socfw.SocfwError, match="time_limit must be"):
        ExtensiveForm(time_limit=0)


@pytest.mark.parametrize("lookahead", [1, 5, None])
@pytest.mark.parametrize("horizon, exact", [(socfw.Stationary(), 30), (Finite(12), 30 * (1 - 0.9**12))])
def test_the_error_covers_a_short_lookahead(lookahead, horizon, exact, tmp_path):
    problem = build(
        horizon=horizon,
        discount=0.9,
        states={"x": State(0, 1, initial=0)},
        controls={"u": Control(3, 4)},
        transition=lambda s: {"x": s.x},
        objective=lambda s: s.u,
    )
    solution = socfw.solve(problem, None, MPC(), RecedingHorizon(lookahead=lookahead))
    solution.save(tmp_path / "plan")
    assert solution.error > 0 and solution.error == pytest.approx(exact - solution.objective, rel=1e-2, abs=1e-9)
    assert socfw.load(tmp_path / "plan", problem).error == solution.error


def test_a_plan_that_runs_into_a_wall_has_no_finite_error():
    assert socfw.solve(tank(7), [0], MPC(), RecedingHorizon(lookahead=1)).error == np.inf


def hill(unit=1.0, money=1.0, **members):
    """Not convex: the optimum is -2 at each stage, at u = 2 and free = 1."""
    base = {
        "horizon": Finite(2),
        "states": {"x": State(0, 2 * unit, initial=0)},
        "controls": {"u": Control(0, 2 * unit), "free": Control(), "unused": Control()},
        "transition": lambda s: {"x": s.u},
        "objective": lambda s: money * (s.u / unit - (s.u / unit) ** 2 + (s.free - 1) ** 2),
    }
    return build(**(base | members))


@pytest.mark.parametrize("unit, money", [(1, 1), (1e-9, 1e9), (1e9, 1e-9)])
def test_scip_finds_a_global_optimum(unit, money):
    pytest.importorskip("pyscipopt")
    solution = socfw.solve(hill(unit, money), solver=ExtensiveForm(solver="scip"))
    assert abs(solution.objective + 4 * money) <= solution.error < 1e-4 * money
    assert solution.policy(x=0).controls["u"] == pytest.approx(2 * unit, rel=1e-5, abs=0)


def test_scip_tells_unbounded_from_infeasible():
    pytest.importorskip("pyscipopt")
    for objective in (lambda s: s.free - s.u**2, lambda s: s.free):
        with pytest.raises(socfw.SocfwError, match="is unbounded"):
            socfw.solve(hill(objective=objective), solver=ExtensiveForm(solver="scip"))
    with pytest.raises(socfw.InfeasibleError, match="constraint 0"):
        socfw.solve(hill(constraints=lambda s: [s.u >= 3]), solver=ExtensiveForm(solver="scip"))


def test_an_unbounded_integer_program_is_not_called_infeasible():
    problem = hill(objective=lambda s: s.free + m.minimum(s.u, 1))
    with pytest.raises(socfw.SocfwError, match="is unbounded"):
        socfw.solve(problem, solver=ExtensiveForm())


def test_a_local_solver_claims_no_accuracy(monkeypatch):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(pyomo_solve, "_GLOBAL", ())
    with socfw.errors.collect_warnings():
        assert socfw.solve(hill(), solver=ExtensiveForm(solver="scip")).error == np.inf
    convex = hill(objective=lambda s: 1 + (s.u - 1) ** 2)
    assert 0 < socfw.solve(convex, solver=ExtensiveForm(solver="scip")).error < 1e-4


def test_a_missing_solver_names_the_extra():
    with pytest.raises(socfw.SocfwError, match=r'pip install "\.\[nonlinear\]"'):
        socfw.solve(hill(), solver=ExtensiveForm(solver="nonesuch"))


@pytest.mark.parametrize(
    "method, solver",
    [(None, None), (None, "highs"), (DRO(socfw.ConvexSet(lambda q, p: [q <= 1.5 * p])), None)],
    ids=["matrices", "pyomo", "robust"],
)
def test_threads_may_share_a_tree_policy(method, solver):
    solution = socfw.solve(variant(Hydrothermal, horizon=Finite(2)), INFLOWS, method, ExtensiveForm(solver=solver))
    points = np.random.default_rng(0).uniform(0, 90, (4, 2, 6))

    def value(point):
        return solution.value(storage=point[0], inflow=point[1])

    with ThreadPoolExecutor(4) as pool:
        assert np.allclose(list(pool.map(value, points)), list(map(value, points)))
