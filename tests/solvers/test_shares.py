"""Problems that are the same at every scale, and convexity that rests on the states' bounds."""

import numpy as np
import pytest
from models import build
from scipy import optimize

import socfw
from socfw import Control, State, math as m
from socfw.reductions.shares import scaling_of

RETURNS, STAGES = np.array([0.85, 1.05, 1.3]), 8


def portfolio(utility, income=0.0, stages=STAGES):
    """With no cost of trading, one share is held in stock at every stage but the last."""
    return build(
        sense="max",
        discount=1,
        horizon=socfw.Finite(stages),
        noises=("gross",),
        states={"stock": State(0, None, initial=0), "bond": State(0, None, initial=5)},
        controls={"buy": Control(None, None)},
        transition=lambda s: {"stock": s.stock * s.gross + s.buy, "bond": 1.02 * s.bond - s.buy + income},
        objective=lambda s: 0,
        terminal=lambda s: utility(s.stock + s.bond),
    )


@pytest.mark.parametrize("power", [-2, 0])
def test_samuelsons_portfolio(power, tmp_path):
    def utility(wealth):
        return wealth**power / power if power else m.log(wealth)

    best = optimize.minimize_scalar(lambda z: -utility(1.02 + z * (RETURNS - 1.02)).mean(), bounds=(0, 1))
    want = utility(5.1) * (-best.fun * power) ** (STAGES - 1) if power else np.log(5.1) - best.fun * (STAGES - 1)
    solution = socfw.solve(portfolio(utility), RETURNS)
    assert abs(solution.objective - want) <= solution.error + 1e-6 <= 1e-3 * abs(want)
    decision = solution.policy(stock=0, bond=1000, gross=1.0)
    assert decision.next_state["stock"] / 1020 == pytest.approx(best.x, abs=0.03)
    solution.save(tmp_path / "file")
    assert socfw.load(tmp_path / "file", portfolio(utility)).policy(stock=0, bond=1000, gross=1.0) == decision


def test_an_income_or_a_mix_of_powers_has_a_scale():
    assert scaling_of(socfw.Model(portfolio(m.sqrt))).power == 0.5
    assert scaling_of(socfw.Model(portfolio(m.sqrt, income=1))) is None
    assert scaling_of(socfw.Model(portfolio(lambda wealth: m.sqrt(wealth) + m.log(wealth)))) is None


def test_a_power_of_a_sum_of_nonnegative_states_is_convex():
    problem = portfolio(lambda wealth: -(wealth**-2), income=1, stages=2)
    best = optimize.minimize_scalar(lambda z: np.mean((1 + 1.02 * 6.1 + z * (RETURNS - 1.02)) ** -2), bounds=(0, 6.1))
    assert socfw.solve(problem, RETURNS, solver=socfw.SDDP()).objective == pytest.approx(-best.fun, rel=1e-3)


def test_consumption_for_ever_is_a_share_of_wealth():
    problem = build(
        sense="max",
        discount=0.95,
        noises=("gross",),
        states={"wealth": State(0, None, initial=10)},
        controls={"eat": Control(0, None, before_noise=True), "risk": Control(0, 1, before_noise=True)},
        transition=lambda s: {"wealth": (s.wealth - s.eat) * (1.02 + s.risk * (s.gross - 1.02))},
        objective=lambda s: s.eat**-2 / -2,
    )
    best = optimize.minimize_scalar(lambda z: np.mean((1.02 + z * (RETURNS - 1.02)) ** -2), bounds=(0, 1))
    eaten, solution = 1 - (0.95 * best.fun) ** (1 / 3), socfw.solve(problem, RETURNS)
    assert solution.objective == pytest.approx(eaten**-3 / -200, rel=1e-4)
    assert solution.policy.before_noise(wealth=1e4) == pytest.approx({"eat": 1e4 * eaten, "risk": best.x}, rel=1e-2)
