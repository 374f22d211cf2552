"""Time limits, on a clock that moves one tick whenever it is read."""

import itertools

import numpy as np
import pytest
from models import INFLOWS, PRICES, Storage, build

import socfw
from problems import Hydrothermal, Inventory
from socfw import SocfwError, SocfwWarning, State, math as m, timing

TICK = 1e-3


@pytest.fixture
def readings(monkeypatch):
    count = itertools.count()
    monkeypatch.setattr(timing, "now", lambda: next(count) * TICK)
    return count


def queue():
    return build(
        average=True,
        discount=1,
        noises=("move",),
        states={"waiting": State(0, None, initial=0, integer=True)},
        controls={},
        transition=lambda s: {"waiting": m.maximum(s.waiting + s.move, 0)},
        objective=lambda s: s.waiting,
    )


@pytest.mark.parametrize(
    "problem, data, solver, want",
    [
        (Storage(), PRICES, None, 1.531884),
        (Storage(), PRICES, socfw.Grid(points=2001, algorithm="value_iteration"), 1.531884),
        (Hydrothermal(), INFLOWS, socfw.SDDP(), 374.145496),
        (queue(), socfw.Discrete([1, -1], [0.49, 0.51]), None, 24.5),
    ],
)
def test_a_short_limit_gives_an_answer_and_an_honest_error(readings, problem, data, solver, want):
    with pytest.warns(SocfwWarning, match="did not converge"):
        solution = socfw.solve(problem, data, solver=solver, time_limit=2 * TICK, accuracy=1e-9)
    assert not solution.converged and abs(solution.objective - want) <= solution.error
    assert next(readings) * TICK < 5 * timing.GRACE


def test_a_long_limit_changes_nothing():
    assert socfw.solve(Storage(), PRICES, time_limit=1e4).objective == socfw.solve(Storage(), PRICES).objective
    assert socfw.solve(queue(), socfw.Discrete([1, -1], [0.49, 0.51])).objective == pytest.approx(24.5, rel=1e-4)
    with pytest.raises(SocfwError, match="time_limit"):
        socfw.solve(Storage(), PRICES, time_limit=0)


def test_the_default_solver_has_a_budget(readings, monkeypatch):
    monkeypatch.setattr("socfw.solvers.solve.BUDGET", 2 * TICK)
    with pytest.warns(SocfwWarning, match="time ran out"):
        assert not socfw.solve(Storage(), PRICES, accuracy=1e-9).converged


def test_a_sweep_and_an_integer_search_read_the_limit():
    operator = socfw.bellman_operator(Storage(), np.linspace(0.1, 3, 200), solver=socfw.Grid(points=4001))
    table, search = operator.table(np.zeros((1, 4001)), 0), operator.searches[0]
    policy = socfw.solve(Inventory(stages=3), [2, 7], solver=socfw.ExtensiveForm()).policy
    with timing.within(-1), pytest.raises(timing.OutOfTime):
        cases = operator.lattice.points, operator.beliefs[0].atoms
        search.minimise(operator.lattice, table, *cases, crossed=True, effort=operator.effort)
    with timing.within(-1), pytest.raises(timing.OutOfTime):
        policy(stock=1, demand=2)


def test_compiling_is_not_counted(monkeypatch):
    monkeypatch.setattr(timing.time, "monotonic", lambda: 100.0)
    monkeypatch.setattr(timing, "compiling_time", lambda: 0.0)
    with timing.within(5):
        monkeypatch.setattr(timing.time, "monotonic", lambda: 120.0)
        monkeypatch.setattr(timing, "compiling_time", lambda: 18.0)
        assert timing.left() == 3
