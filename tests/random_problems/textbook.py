"""Families with early controls, a process, rare events, and discounts near 1."""

import numpy as np
from scipy import stats

import socfw
from socfw import math as m

from .family import BINARY, BOTH, UPPER, Family, Horizon, Variable, outcomes
from .oracles import exact

FOR_EVER = Horizon("stationary", np.ones((1, 1)))


def near_one(rng):
    return 1 - 10 ** rng.uniform(-5, -1)


def best_policy_values(costs, moves, discount):
    """Howard's policy iteration on states by actions, and states by actions by states."""
    states, policy = np.arange(len(costs)), costs.argmin(axis=1)
    while True:
        values = np.linalg.solve(np.eye(len(costs)) - discount * moves[states, policy], costs[states, policy])
        worth = costs + discount * moves @ values
        better = worth.min(axis=1) < worth[states, policy] - 1e-11 * np.abs(values).max()
        if not better.any():
            return values
        policy = np.where(better, worth.argmin(axis=1), policy)


class EarlyOrder(Family):
    """An order is placed before the demand, and what is short waits. One level is ordered up to at every stage."""

    noises = volumes = ("demand",)

    def __init__(self, rng):
        self.horizon, self.discount = FOR_EVER, near_one(rng)
        self.price, self.hold, self.short = rng.uniform(0, 3), rng.uniform(0.2, 2), rng.uniform(3, 30)
        if rng.random() < 0.5:
            self.noise = outcomes(rng, rng.uniform(1, 10, rng.integers(3, 8)), rare=25)
        else:
            self.noise = stats.uniform(loc=rng.uniform(0, 5), scale=rng.uniform(2, 10))
        self.states = {"stock": Variable(-30.0, 30.0, 0.0, loose=BOTH)}
        self.controls = {"order": Variable(0, 60.0, loose=UPPER, early=True)}

    def transition(self, s):
        return {"stock": s.stock + s.order - s.demand}

    def objective(self, s):
        left = s.stock + s.order - s.demand
        return self.price * s.order + self.hold * m.maximum(left, 0) + self.short * m.maximum(-left, 0)

    def optimum(self):
        count = 200_000
        listed = not hasattr(self.noise, "ppf")
        demands, chances = (
            self.noise if listed else (self.noise.ppf((np.arange(count) + 0.5) / count), np.full(count, 1 / count))
        )
        order, carried = np.argsort(demands), (1 - self.discount) * self.price
        level = demands[order][
            np.cumsum(chances[order]).searchsorted((self.short - carried) / (self.short + self.hold))
        ]
        stage = np.maximum(self.hold * (level - demands), self.short * (demands - level)) @ chances
        return exact((carried * level + self.discount * self.price * (demands @ chances) + stage) / (1 - self.discount))


class LostSales(Family):
    """Whole units are ordered before the demand, at a fixed cost, and arrive after it."""

    noises = ("demand",)

    def __init__(self, rng):
        self.horizon, self.discount, self.room = FOR_EVER, near_one(rng), int(rng.integers(10, 40))
        self.fixed, self.lost = rng.uniform(0, 20), rng.uniform(2, 40)
        self.noise = outcomes(rng, rng.choice(9, rng.integers(2, 6), replace=False), rare=20)
        self.states = {"stock": Variable(0, self.room, 0, True)}
        self.controls = {"order": Variable(0, self.room, None, True, UPPER, early=True)}

    def limits(self, s):
        return [s.stock + s.order - self.room]

    def transition(self, s):
        return {"stock": m.maximum(s.stock - s.demand, 0) + s.order}

    def objective(self, s):
        return np.where(s.order > 0, self.fixed, 0) + m.maximum(s.stock - s.demand, self.lost * (s.demand - s.stock))

    def optimum(self):
        size = self.room + 1
        costs, moves = np.full((size, size), np.inf), np.zeros((size, size, size))
        for stock in range(size):
            for order in range(size - stock):
                left = stock - self.noise.values.astype(int)
                costs[stock, order] = (
                    self.fixed * (order > 0) + np.maximum(left, -self.lost * left) @ self.noise.chances
                )
                np.add.at(moves[stock, order], np.maximum(left, 0) + order, self.noise.chances)
        return exact(best_policy_values(costs, moves, self.discount)[0])


class Outage(Family):
    """A machine fails when a uniform draw is below a small chance, which grows with its wear."""

    noises = ("draw",)

    def __init__(self, rng):
        self.horizon, self.discount, self.noise = FOR_EVER, near_one(rng), stats.uniform(loc=0, scale=1)
        self.top, self.rate = int(rng.integers(3, 25)), 10 ** rng.uniform(-6, -3)
        self.service, self.damage = rng.uniform(2, 30), rng.uniform(0.2, 3) / self.rate
        self.states = {"wear": Variable(0, self.top, 0, True)}
        self.controls = {"serve": BINARY._replace(early=True)}

    def _fails(self, s):
        return np.where(s.draw < self.rate * (1 + s.wear * (1 - s.serve)), 1, 0)

    def transition(self, s):
        return {"wear": m.minimum(s.wear * (1 - s.serve) + 1, self.top) * (1 - self._fails(s))}

    def objective(self, s):
        return self.service * s.serve + self.damage * self._fails(s)

    def optimum(self):
        wear = np.outer(np.arange(self.top + 1), [1, 0])
        fails, places = self.rate * (1 + wear), np.eye(self.top + 1)
        moves = fails[..., None] * places[0] + (1 - fails[..., None]) * places[np.minimum(wear + 1, self.top)]
        return exact(best_policy_values([0, self.service] + self.damage * fails, moves, self.discount)[0])


class Swing(Family):
    """A few rights to sell at an autoregressive price, one at a stage. The oracle walks the whole tree."""

    sense, noises = "max", ("price",)

    def __init__(self, rng):
        self.draw_horizon(rng, ("finite",), (3, 10))
        self.slope, self.strike, self.rights = rng.uniform(-0.3, 1), rng.uniform(35, 55), int(rng.integers(1, 4))
        self.noise = outcomes(rng, rng.normal(0, 8, 3), rare=90)
        self.states, self.controls = {"left": Variable(0, self.rights, self.rights)}, {"sell": Variable(0, 1.0)}

    def process(self):
        return socfw.Autoregression.given(self.slope, socfw.Discrete(*self.noise), mean=50, past=50)

    def transition(self, s):
        return {"left": s.left - s.sell}

    def objective(self, s):
        return (s.price - self.strike) * s.sell

    def optimum(self):
        levels = [np.zeros(1)]
        for _ in range(self.horizon.nodes):
            levels.append((self.slope * levels[-1][:, None] + self.noise.values).ravel())
        values = np.zeros((self.rights + 1, len(levels[-1])))
        for deviations in levels[:0:-1]:
            values = self.discount * values
            values[1:] = np.maximum(values[1:], values[:-1] + 50 + deviations - self.strike)
            values = values.reshape(self.rights + 1, -1, 3) @ self.noise.chances
        return exact(values[-1, 0], max(values[-1, 0], 1e-3))
