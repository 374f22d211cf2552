"""A model computes what plain calls of its methods give, or is refused."""

import math
import random
from types import SimpleNamespace

import numpy as np
import pytest
from models import PRICES, Storage, build, variant
from scipy.interpolate import interp1d

import socfw
from socfw import Control, SocfwError, State

SCALAR, VECTOR = Control(0, 4), Control(0, [4, 4])


def problem(objective=lambda s: s.u, control=SCALAR, **members):
    usual = {"horizon": socfw.Finite(1), "states": {"x": State(0, 4, initial=1)}, "transition": lambda s: {"x": s.x}}
    return build(controls={"u": control}, noises=("w",), objective=objective, **usual | members)


def table(value):
    return np.interp(value, [0, 5], [0, 10])


def shortfall(s):
    return np.max([s.w - s.u, 0])


def aliased(s):
    level = s.x
    level += s.u
    return table(level) * s.x


def swallowed(s):
    try:
        return math.exp(s.u) + s.w
    except TypeError:
        return s.u


def guarded(s):
    try:
        return s.u / s.w
    except ZeroDivisionError:
        return 7.0


def clipped_in_place(s):
    gap = s.u - s.w
    same = gap
    np.clip(gap, 0, 1, out=gap)
    gap *= 2
    return same.sum()


def into_a_buffer(s):
    buffer = np.zeros(2)
    np.multiply(s.u, s.w, out=buffer)
    return buffer.sum()


# The objective, its control, and how it should be read.
CASES = {
    "min of a list": (lambda s: np.min([s.u, s.w, s.x]), SCALAR, "traced"),
    "max in a helper": (lambda s: 3 * shortfall(s) + s.u, SCALAR, "traced"),
    "array of scalars": (lambda s: np.array([s.u, s.w]).max() + np.maximum.reduce([s.x, s.u]), SCALAR, "traced"),
    "in place": (clipped_in_place, VECTOR, "traced"),
    "min of vectors": (lambda s: np.min([s.u, s.w - s.u], axis=0).sum(), VECTOR, "traced"),
    "counting truths": (lambda s: (s.w > 1) + (s.u > 1), SCALAR, "traced"),
    "tilde": (lambda s: np.where(~(np.float64(1) < s.w), s.u, s.x), SCALAR, "traced"),
    "table": (lambda s: table(s.u) * s.w, SCALAR, "batched"),
    "short table": (lambda s: interp1d([0, 9], [0, 1])(s.w) + s.u, SCALAR, "batched"),
    "sum of a list": (lambda s: np.sum([table(s.u), s.w]), SCALAR, "points"),
    "norm": (lambda s: np.linalg.norm([table(s.u), s.w]), SCALAR, "points"),
    "any": (lambda s: table(s.u) + (5 if np.any(s.w > 2) else 0), SCALAR, "points"),
    "alias": (aliased, SCALAR, "points"),
    "isinstance": (lambda s: max(s.u, s.w) if isinstance(s.u, float) else s.u, SCALAR, "points"),
    "rare branch": (lambda s: np.where(s.w == 3, np.isscalar(s.u) * s.x, s.u), SCALAR, "points"),
    "swallowed error": (swallowed, SCALAR, "points"),
    "division by zero": (guarded, SCALAR, "points"),
    "opaque truths": (lambda s: table(s.u) + ((s.w > 1) + (s.u > 1)), SCALAR, "points"),
    "buffer": (into_a_buffer, VECTOR, "points"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_method_means_what_plain_calls_give(name):
    objective, control, route = CASES[name]
    stage = socfw.Model(problem(objective, control)).stages[0]
    points = np.random.default_rng(1).uniform(0, 4, (40, 2 + np.size(control.upper)))
    points[:2, 1] = 0, 3
    meant = [objective(SimpleNamespace(x=x, w=w, u=np.array(u) if u[1:] else u[0])) for x, w, *u in points.tolist()]
    assert stage.outcome(points)[:, 0] == pytest.approx(np.array(meant))
    assert route == (
        "traced" if not stage.opaque_method else "batched" if stage.cost.args[0].value.batched else "points"
    )


def test_a_list_reduction_suits_every_solver():
    newsvendor = problem(lambda s: 3 * shortfall(s) + s.u)
    assert socfw.solve(newsvendor, [1, 6], solver=socfw.ExtensiveForm()).objective == pytest.approx((1 + 10) / 2)


def test_a_fault_that_only_the_real_noise_shows():
    stage = socfw.Model(problem(lambda s: table(s.u) + np.any(abs(s.w - 7e7) < 1))).stages[0]
    assert stage.outcome(np.array([[1, 7e7, 0], [1, 8e7, 0]]))[:, 0].tolist() == [1, 0]


def test_a_fault_at_one_node_of_many():
    def objective(s):
        return swallowed(s) if s.node == 37 else s.u * s.w

    stages = socfw.Model(problem(objective, horizon=socfw.Finite(50))).stages
    assert [stage.node for stage in stages if stage.opaque_method] == [37]


def counter():
    calls = []
    return lambda s: calls.append(1) or s.u * len(calls)


def accumulator():
    total = np.zeros(1)

    def objective(s):
        running = total
        running += s.u
        return running[0]

    return objective


@pytest.mark.parametrize(
    "members",
    [
        {"objective": lambda s: s.u + np.random.normal()},
        {"objective": lambda s: s.u + (random.random() < 1e-9)},
        {"objective": lambda s: table(s.u) + np.random.default_rng().normal()},
        {"objective": counter()},
        {"objective": accumulator()},
        {"terminal": lambda s: s.x * np.random.default_rng().normal()},
        {"constraints": lambda s: [s.u == np.random.default_rng().random()]},
    ],
    ids=range(7),
)
def test_a_method_with_state_is_refused(members):
    with pytest.raises(SocfwError, match=rf"{next(iter(members))}\(\).*depend on s alone"):
        socfw.Model(problem(**members))


def test_opaque_constraints():
    def solved(constraints):
        return socfw.solve(problem(lambda s: -s.u, constraints=constraints), [1, 3], solver=socfw.Grid(points=3))

    assert solved(lambda s: [np.sum([table(s.u), s.w]) <= 5]).objective == pytest.approx(-1.5, rel=1e-3)
    with pytest.raises(SocfwError, match="equality"):
        solved(lambda s: [table(s.u) <= 9, s.u + s.x == s.w])
    with pytest.raises(SocfwError, match="not numbers"):
        solved(lambda s: [table(s.u) - 3])


def test_a_policy_that_reduces_over_its_batch():
    class Rule(socfw.Policy):
        def __init__(self, least):
            self.least = least

        def decide(self, s):
            return {"keep": self.least(0.9 * s.stock, 1 / s.price)}

    short = variant(Storage, horizon=socfw.Finite(4))
    for options in ({}, {"paths": 50}):
        meant = socfw.evaluate(short, Rule(np.minimum), PRICES, **options).mean
        assert socfw.evaluate(short, Rule(lambda *a: np.min(a)), PRICES, **options).mean == pytest.approx(
            np.array(meant)
        )
