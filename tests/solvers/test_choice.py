"""Each rule by which the default solver orders its ways, with a problem that needs it."""

import numpy as np
import pytest
from models import PRICES, LinearQuadratic, Storage, build, variant

import socfw
from socfw import Control, State, math as m, timing
from socfw.ambiguity.beliefs import beliefs_about
from socfw.noise.distributions import bind_nodes
from socfw.solvers import choice


def task(problem, data):
    model = socfw.Model(problem)
    return model, beliefs_about(model, socfw.SDP(), bind_nodes(model, data))


def turns(problem, data):
    """The general solvers that take the problem, in order, each with whether its try is brief."""
    model, beliefs = task(problem, data)
    with timing.within(choice.BUDGET):
        found = list(choice._general_solvers(model, beliefs))
    takers = [(solver, seconds) for solver, seconds in found if choice._takes(solver, model, beliefs)]
    return [(type(solver).__name__, seconds <= choice._BRIEF) for solver, seconds in takers]


@pytest.fixture
def tables_work(monkeypatch):
    """The seconds of work that each try on tables was allowed."""
    allowed, solve = [], choice.Tabulated.solve
    monkeypatch.setattr(
        choice.Tabulated, "solve", lambda self, *task: allowed.append(self.seconds) or solve(self, *task)
    )
    return allowed


def stores(count, stages, integer=False):
    return build(
        horizon=socfw.Finite(stages),
        noises=("demand",),
        states={"stock": State(0, [9.5] * count, initial=4)},
        controls={"make": Control(0, [3] * count, integer=integer)},
        transition=lambda s: {"stock": s.stock + 1.1 * s.make - s.demand},
        constraints=lambda s: [m.sum(s.make) <= 2 * count],
        objective=lambda s: (1 + s.node % 3) * m.sum(s.make),
    )


def wavy(states, **members):
    """No program takes it. Whatever the states do, each stage's least cost is -1."""
    return build(
        states=states,
        controls={"u": Control(0, 2)},
        transition=lambda s: {name: getattr(s, name) for name in states},
        objective=lambda s: np.sin(3 * s.u * (1 + sum(m.sum(getattr(s, name)) for name in states) / 100)),
        **members,
    )


def test_a_tiny_tree_is_tried_before_a_slow_grid(monkeypatch, tables_work):
    problem = build(
        horizon=socfw.Finite(2),
        discount=1,
        noises=("demand",),
        states={"stock": State(0, [50.5, 40.1], initial=0)},
        controls={"make": Control(0, [60, 60], integer=True)},
        transition=lambda s: {"stock": s.stock + np.array([1.3, 0.7]) * s.make - s.demand},
        objective=lambda s: (1 + s.node) * m.sum(s.make),
    )
    monkeypatch.setattr(choice._GridWithRivals, "solve", None)
    solution = socfw.solve(problem, socfw.PerNode([[3.0], [5.0, 9.0]]))
    best = sum(
        min(k + sum(max(np.ceil((3 + d) / size - k), 0) for d in (5, 9)) for k in range(5, 30)) for size in (1.3, 0.7)
    )
    assert isinstance(solution.solver, socfw.ExtensiveForm) and solution.objective == pytest.approx(best)
    assert tables_work == [1.0]  # and the tables, which come first, get only a glance


def test_a_tiny_tree_is_tried_before_shares(tables_work):
    problem = build(
        sense="max",
        horizon=socfw.Finite(2),
        noises=("gross",),
        states={"stock": State(0, None, initial=0), "bond": State(0, None, initial=4)},
        controls={"buy": Control(None, None)},
        transition=lambda s: {"stock": s.stock * s.gross + s.buy, "bond": s.bond - s.buy},
        objective=lambda s: 0,
        terminal=lambda s: m.sqrt(s.stock + s.bond),
    )
    assert socfw.solve(problem, [1.0, 2.25]).objective == pytest.approx((2 + 3) / 2, rel=1e-5) and not tables_work


def test_sddp_has_a_brief_try_before_a_slow_grid():
    assert turns(stores(2, 12), np.linspace(0.5, 2, 20))[:2] == [("SDDP", True), ("_GridWithRivals", False)]


def test_with_integers_sddp_has_a_brief_try_before_a_large_tree_and_a_long_one_after():
    assert turns(stores(5, 8, integer=True), [0.9, 1.3, 2.1]) == [
        ("SDDP", True),
        ("ExtensiveForm", False),
        ("SDDP", False),
    ]


def test_the_grid_refines_for_less_time_beside_a_rival():
    def budget(problem):
        return choice._GridWithRivals().refining_budget(*task(problem, PRICES))

    alone = budget(variant(objective=lambda s: np.sin(s.price * s.keep)))
    assert budget(variant(horizon=socfw.Finite(3))) < budget(Storage()) < alone == socfw.Grid().budget


def test_a_grid_that_has_had_its_share_of_the_time_gives_way(monkeypatch):
    monkeypatch.setattr(choice, "_BESIDE_A_RIVAL", -1.0)
    solution = socfw.solve(stores(1, 2), [1.0, np.pi])
    assert isinstance(solution.solver, socfw.ExtensiveForm) and solution.converged


def test_a_curved_problem_with_no_bounds_starts_on_the_grid():
    """SDDP takes ten times as long, or more."""
    assert turns(LinearQuadratic(), [-1, 1])[0] == ("_GridWithRivals", False)


def test_the_grid_has_a_late_turn_at_three_states():
    solution = socfw.solve(wavy({"x": State(0, [1] * 3, initial=0.5)}, horizon=socfw.Finite(1)))
    assert solution.objective == pytest.approx(-1)


def test_tables_have_the_last_turn_beyond_four_states():
    states = {"x": State(0, 1, initial=0.5), "on": State(0, [1] * 4, initial=0, integer=True)}
    assert socfw.solve(wavy(states, discount=0.5)).objective == pytest.approx(-2, rel=1e-3)


def test_a_plan_takes_what_is_not_convex_on_a_cycle():
    problem = build(
        discount=0.1,
        states={"x": State(0, [1] * 5, initial=0.5)},
        controls={"u": Control(0, 2)},
        transition=lambda s: {"x": s.x / 2 + s.u / 4},
        objective=lambda s: m.minimum(s.u + 1, 2.5 - s.u) + 1e-9 * m.sum(s.x),
    )
    assert socfw.solve(problem, method=socfw.MPC()).objective == pytest.approx(0.5 / 0.9, rel=1e-3)


@pytest.mark.parametrize(
    "solver, accuracy, status",
    [
        (socfw.Grid(points=5, max_iterations=1, algorithm="value_iteration"), 1e-3, "iteration limit"),
        (socfw.Grid(budget=1e-3), 1e-9, "inaccurate"),
        (socfw.SDDP(iterations=2), 1e-3, "iteration limit"),
        (socfw.SDDP(time_limit=1e-9), 1e-3, "time limit"),
    ],
)
def test_the_status_says_why_it_did_not_converge_and_is_saved(solver, accuracy, status, tmp_path):
    with pytest.warns(socfw.SocfwWarning, match="did not converge"):
        solution = socfw.solve(Storage(), PRICES, solver=solver, accuracy=accuracy)
    solution.save(tmp_path / "file")
    with pytest.warns(socfw.SocfwWarning, match="had not converged"):
        loaded = socfw.load(tmp_path / "file", Storage())
    assert solution.status == loaded.status == status and not solution.converged and not loaded.converged


@pytest.mark.parametrize(
    "name, value, status", [("converged", False, "not converged"), ("status", "time limit", "time limit")]
)
def test_a_users_solver_may_still_assign_to_its_solution(name, value, status, tmp_path):
    class Doubtful(socfw.Solver):
        def solve(self, model, beliefs):
            solution = socfw.Grid(points=5).solve(model, beliefs)
            solution.error, solution.message = 0.25, "I doubt it."
            setattr(solution, name, value)
            return solution

    with pytest.warns(socfw.SocfwWarning, match="I doubt it.$"):
        solution = socfw.solve(Storage(), PRICES, solver=Doubtful())
        solution.save(tmp_path / "file")
        loaded = socfw.load(tmp_path / "file", Storage(), solver=Doubtful())
    for found in (solution, loaded):
        assert (found.status, found.converged, found.error) == (status, False, 0.25)
