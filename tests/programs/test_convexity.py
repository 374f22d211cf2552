"""What is taken for a convex program, and what is not."""

import itertools

import numpy as np
import pytest
from models import build
from scipy.optimize import minimize_scalar

import socfw
from socfw import Control, ExtensiveForm, Finite, State, math as m
from socfw.programs.lowering.rewriting import NotConvex
from socfw.programs.lowering.stage import StageProgram


def once(objective, **members):
    base = {
        "horizon": Finite(1),
        "noises": ("w",),
        "states": {"x": State(0, 1, initial=0)},
        "controls": {"a": Control(-1, 1), "b": Control(-1e7, 1e7)},
        "transition": lambda s: {"x": s.x},
    }
    return build(objective=objective, **(base | members))


def lower(problem, noise=1.0):
    model = socfw.Model(problem)
    for node in range(model.graph.size):
        StageProgram(model, node).numbers(model.states.initial[None], np.full((1, model.noises.size), noise))


@pytest.mark.parametrize(
    "problem",
    [
        once(lambda s: s.a**2 - 1e-13 * s.b**2),
        once(lambda s: s.a**2 - 1e-13 * s.w * s.b**2),
        once(lambda s: s.a**2 + 1e-7 * s.a * s.b),
        once(lambda s: s.a**2 + 3e-7 * s.a * s.b + 1e-14 * s.b**2),
        once(lambda s: s.a, constraints=lambda s: [s.a**2 + 3e-7 * s.a * s.b + 1e-14 * s.b**2 <= 1]),
        once(lambda s: s.a**-2),
        once(lambda s: s.a**3),
        once(lambda s: 1 / (s.a + s.w / 2)),
    ],
)
def test_what_is_not_convex_is_refused(problem):
    with pytest.raises(NotConvex):
        lower(problem)


def test_small_convex_terms_are_kept():
    ellipse = once(lambda s: -1e-6 * s.b, constraints=lambda s: [s.a**2 + 1e-6 * s.a * s.b + 1e-12 * s.b**2 <= 0.75])
    assert socfw.solve(ellipse, [1], solver=ExtensiveForm()).objective == pytest.approx(-1)
    lower(once(lambda s: (0.1 * s.a + 3e-7 * s.b + 0.7 * s.x) ** 2))
    lower(once(lambda s: s.a**2 + 0.3 * s.b**2 - 0.1 * s.b**2 - 0.2 * s.b**2))


UTILITIES = {
    "power": (3, lambda c: c**-2 / -2),
    "ratio": (3, lambda c: -0.5 / c**2),
    "reciprocal": (2, lambda c: -1 / c),
    "fraction": (2.5, lambda c: c**-1.5 / -1.5),
    "root": (0.5, lambda c: 2 * c**0.5),
}


@pytest.mark.parametrize("wealth", [1, 1e9])
@pytest.mark.parametrize("name", UTILITIES)
def test_crra_consumption_matches_the_closed_form(name, wealth):
    aversion, utility = UTILITIES[name]
    problem = build(
        sense="max",
        horizon=Finite(3),
        noises=("growth",),
        states={"saved": State(0, None, initial=wealth)},
        controls={"save": Control(0, None)},
        bounds=lambda s: {"save": (0, s.growth * s.saved)},
        transition=lambda s: {"saved": s.save},
        objective=lambda s: utility(s.growth * s.saved - s.save),
    )
    growth, factor = np.array([0.8, 1.4]), 0.0
    for _ in range(3):
        factor = (1 + factor ** (1 / aversion)) ** aversion * np.mean(growth ** (1 - aversion))
    found = socfw.solve(problem, growth, solver=ExtensiveForm()).objective
    assert found == pytest.approx(factor * utility(float(wealth)), rel=1e-6, abs=0)


def test_a_sign_may_come_from_the_noise_a_domain_or_a_concave_bound():
    shifted = once(lambda s: 1 / (s.a + s.w) + s.a)
    assert socfw.solve(shifted, [1.5], solver=ExtensiveForm()).objective == pytest.approx(0.5)
    domain = once(lambda s: s.a**-2 - m.log(s.a))
    assert socfw.solve(domain, [1], solver=ExtensiveForm()).objective == pytest.approx(1)
    harvest = once(lambda s: (m.sqrt(s.a) - s.b) ** -2 + s.a - s.b, constraints=lambda s: [s.b <= m.sqrt(s.a)])
    exact = minimize_scalar(lambda c: c**-2 + c, bounds=(0.1, 5)).fun - 0.25
    assert socfw.solve(harvest, [1], solver=ExtensiveForm()).objective == pytest.approx(exact)


@pytest.mark.parametrize(
    "branch, value",
    [
        (lambda s: -np.log(s.a), 0),
        (lambda s: -np.sqrt(s.a / s.w), -1),
        (lambda s: s.a**-2, 1),
        (lambda s: np.maximum(s.a / s.w, 0.5) + s.a**1.5, 0.5),
    ],
)
def test_an_unused_branch_constrains_nothing(branch, value):
    problem = once(
        lambda s: np.where(s.w > 0, branch(s), s.a), bounds=lambda s: {"a": (np.where(s.w > 0, 0, -1), 1), "b": (0, 0)}
    )
    assert socfw.solve(problem, [0, 1], solver=ExtensiveForm()).objective == pytest.approx((value - 1) / 2, abs=1e-6)


def peak_charge(**members):
    """A battery shaves a load whose highest draw is charged for at the end."""
    base = {
        "horizon": Finite(3),
        "noises": ("load",),
        "states": {"peak": State(0, None, initial=0), "charge": State(0, 2, initial=2)},
        "controls": {"use": Control(0, 2)},
        "transition": lambda s: {"peak": m.maximum(s.peak, s.load - s.use), "charge": s.charge - s.use},
        "objective": lambda s: 0.1 * s.use,
        "terminal": lambda s: 5 * s.peak,
    }
    return build(**(base | members))


@pytest.mark.parametrize("method", [socfw.SDP(), socfw.DRO(socfw.CVaR(0.5))], ids=repr)
def test_a_running_maximum_matches_recursion(method):
    def value(stage, peak, charge):
        if stage == 3:
            return 5 * peak
        uses = np.arange(0, charge + 0.1, 1 / 6)
        costs = [min(0.1 * u + value(stage + 1, max(peak, load - u), charge - u) for u in uses) for load in (1, 4)]
        return np.mean(costs) if isinstance(method, socfw.SDP) else max(costs)

    lower(peak_charge())
    assert socfw.solve(peak_charge(), [1, 4], method, ExtensiveForm()).objective == pytest.approx(value(0, 0, 2))


@pytest.mark.parametrize(
    "members",
    [
        {"terminal": lambda s: -s.peak},
        {"objective": lambda s: (s.node - 1.5) * s.peak},
        {"objective": lambda s: (s.peak - 2) ** 2},
        {"objective": lambda s: -s.load * s.peak},
        {"constraints": lambda s: [s.peak >= 3] * (s.node == 1)},
        {"bounds": lambda s: {"use": (0, s.peak)}},
        {"transition": lambda s: {"peak": m.maximum(s.peak, s.use), "charge": s.peak - 1}},
        {"transition": lambda s: {"peak": m.maximum(s.peak - 1, s.use - 1), "charge": s.charge}},
    ],
)
def test_a_maximum_that_could_pay_to_overstate_is_not_relaxed(members):
    with pytest.raises(NotConvex):
        lower(peak_charge(**members))


def test_a_running_minimum_stays_exact_when_the_noise_turns_its_price():
    problem = build(
        horizon=Finite(3),
        noises=("price",),
        states={"low": State(0, 2, initial=2)},
        controls={"u": Control(0, 2)},
        transition=lambda s: {"low": m.minimum(s.low, s.u)},
        objective=lambda s: -0.3 * s.u - s.price * s.low,
    )
    lower(problem)
    solution = socfw.solve(problem, socfw.PerNode([[1], [1], [1]]), solver=ExtensiveForm())
    assert solution.objective == pytest.approx(-7.8)
    assert solution.value(low=2, price=-1) == pytest.approx(-3.8)
    plans = itertools.product((0, 2), repeat=3)
    best = min(-0.3 * sum(u) + 2 + min(u[:1]) + min(u[:2]) for u in plans)
    assert socfw.solve(problem, [-1], solver=ExtensiveForm()).objective == pytest.approx(best)
