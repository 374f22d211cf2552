"""Families with integer decisions. Every oracle is exact dynamic programming."""

import itertools

import numpy as np

from socfw import math as m

from .family import BINARY, EVERY_HORIZON, UPPER, Family, Outcomes, Variable, outcomes
from .oracles import exact, tabular


class Inventory(Family):
    """Whole units are ordered, at a fixed cost that a binary switches on. Demand must be met."""

    noises = volumes = ("demand",)
    integer = True

    def __init__(self, rng):
        self.draw_horizon(rng, EVERY_HORIZON, (3, 14))
        self.unit = 1 if self.integer else rng.uniform(0.7, 9)
        self.lots = outcomes(rng, rng.choice(np.arange(1, 9), rng.integers(2, 5), replace=False), rare=13)
        self.noise, peak = Outcomes(self.lots.values * self.unit, self.lots.chances), int(self.lots.values.max())
        self.fixed, self.hold = rng.uniform(4, 25), rng.uniform(0.2, 1.2) / self.unit
        self.price = rng.uniform(1, 3, self.horizon.nodes) / self.unit
        # No more is ever held than a short horizon can still use. Otherwise the store's size may bind.
        short = self.horizon.kind == "finite" and self.horizon.nodes <= 6
        self.room = peak * self.horizon.nodes if short else int(rng.integers(14, 38))
        self.start, self.largest = int(rng.integers(0, self.lots.values.min() + 1)), self.room + peak
        capped = rng.random() < 0.07
        if capped:  # The largest demand cannot be met at the first stage.
            self.start, self.largest = 0, peak - 1
        stock = Variable(0, self.room * self.unit, self.start * self.unit, self.integer, UPPER * short)
        self.states = {"stock": stock}
        self.controls = {"order": Variable(0, self.largest * self.unit, None, self.integer, UPPER * (not capped))}
        self.draw_ordering(rng)

    def draw_ordering(self, rng):
        self.draw_method(rng, mpc=False)
        self.controls["placed"], self.big_m = BINARY, self.largest

    def limits(self, s):
        return [s.order - self.big_m * s.placed] if self.big_m else []

    def transition(self, s):
        return {"stock": s.stock + s.order - s.demand}

    def objective(self, s):
        return self.fixed * s.placed + self.price[s.node] * s.order + self.hold * s.stock

    def purchase(self, node, amounts):
        return self.fixed * (amounts > 0) + self.price[node] * amounts

    def optimum(self):
        levels = np.arange(self.room + 1)
        stock, demand, after = np.ix_(levels, self.lots.values, levels)
        order = after + demand - stock
        forbidden = np.where((order < 0) | (order > self.largest), np.inf, 0)

        def costs(node):
            return self.purchase(node, order * self.unit) + self.hold * stock * self.unit + forbidden

        return tabular(self, self.start, costs, after, np.zeros(len(levels)))


class Knapsack(Family):
    """Offers arrive one at a time, and each that is taken uses up one or two resources."""

    sense, noises = "max", ("reward", "weight")

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite"], (4, 30))
        self.draw_method(rng, mpc=False)
        count = rng.integers(2, 6)
        offers = np.column_stack([rng.uniform(1, 10, count), rng.integers(1, 7, count)])
        self.noise = outcomes(rng, offers, rare=[rng.uniform(100, 400), 5])
        self.room, self.slots = int(rng.integers(8, 40)), int(rng.integers(2, 8)) * (rng.random() < 0.5)
        self.most, self.salvage = int(rng.integers(1, 4)), rng.uniform(0, 0.5)
        self.states = {"room": Variable(0, self.room, self.room, True, UPPER)}
        if self.slots:
            self.states["slots"] = Variable(0, self.slots, self.slots, True, UPPER)
        self.controls = {"take": Variable(0, self.most, integer=True)}

    def transition(self, s):
        return {"room": s.room - s.weight * s.take} | ({"slots": s.slots - s.take} if self.slots else {})

    def objective(self, s):
        return s.reward * s.take

    def terminal(self, s):
        return self.salvage * s.room

    def optimum(self):
        shape, (reward, weight) = (self.room + 1, self.slots + 1), self.noise.values.T[..., None]
        room, slots = np.indices(shape).reshape(2, -1, 1, 1)
        take = np.arange(self.most + 1)
        left = room - weight.astype(int) * take, slots - take * bool(self.slots)
        costs = np.where((left[0] < 0) | (left[1] < 0), np.inf, -reward * take)
        targets = np.ravel_multi_index(left, shape, mode="clip")
        return tabular(self, -1, lambda node: costs, targets, -self.salvage * room.ravel())


class Commitment(Family):
    """One or two plants with start-up costs and minimum outputs. Those that run are loaded in merit order."""

    noises = volumes = ("load",)

    def __init__(self, rng):
        self.draw_horizon(rng, EVERY_HORIZON, (3, 24))
        self.draw_method(rng)
        n = rng.integers(1, 3)
        self.rating, self.fuel = rng.uniform(30, 90, n), np.sort(rng.uniform(1, 4, n))
        self.least = self.rating * rng.uniform(0.2, 0.5, n)
        self.startup, self.idle = rng.uniform(20, 150, n), rng.uniform(5, 40, n)
        self.shape, total = rng.uniform(0.4, 1, self.horizon.nodes), self.rating.sum()
        self.noise = outcomes(rng, total * rng.uniform(0.1, 0.9, rng.integers(2, 5)), rare=0.98 * total)
        # Without imports the load must be met, and at times the last node's cannot be.
        self.imports = rng.uniform(5, 9) * (rng.random() < 0.6)
        if not self.imports and rng.random() < 0.2:
            self.shape[-1] = total / self.believed().values.max() * rng.uniform(1.02, 1.2)
        self.start, self.big_m = rng.integers(0, 2, n), self.rating.max()
        self.states = {"was_on": Variable(0, 1, self.start, True)}
        self.controls = {"on": Variable(0, np.ones(n), integer=True), "power": Variable(0, self.rating)}

    def unmet(self, s):
        return self.shape[s.node] * s.load - m.sum(s.power)

    def limits(self, s):
        running = [s.power - self.big_m * s.on, self.least * s.on - s.power]
        return running if self.imports else [*running, self.unmet(s)]

    def transition(self, s):
        return {"was_on": s.on}

    def objective(self, s):
        cost = m.sum(self.startup * m.maximum(s.on - s.was_on, 0) + self.idle * s.on + self.fuel * s.power)
        return cost + self.imports * m.maximum(self.unmet(s), 0) if self.imports else cost

    def dispatch(self, on, load):
        cost, unmet = (self.idle + self.fuel * self.least) @ on, max(load - self.least @ on, 0)
        for fuel, spare in zip(self.fuel, (self.rating - self.least) * on):
            cost, unmet = cost + fuel * min(unmet, spare), max(unmet - spare, 0)
        return cost + (self.imports or np.inf) * unmet if unmet else cost

    def optimum(self):
        modes = np.array(list(itertools.product([0, 1], repeat=len(self.start))))
        switching = np.maximum(modes[None] - modes[:, None], 0) @ self.startup

        def costs(node):
            loads = self.shape[node] * self.believed().values
            return switching[:, None] + np.array([[self.dispatch(on, load) for on in modes] for load in loads])

        start = modes.tolist().index(self.start.tolist())
        return tabular(self, start, costs, np.arange(len(modes)), np.zeros(len(modes)))


class Replacement(Family):
    """A machine earns less as it wears, and may be replaced at a price that depends on the node."""

    sense, noises = "max", ("damage",)

    def __init__(self, rng):
        self.draw_horizon(rng, EVERY_HORIZON, (5, 40))
        self.draw_method(rng, mpc=False)
        self.noise = outcomes(rng, np.arange(rng.integers(2, 5)), rare=9)
        self.worst, self.start = int(rng.integers(10, 60)), int(rng.integers(0, 8))
        self.income, self.upkeep = rng.uniform(3, 15), rng.uniform([0.2, 0], [1.2, 0.05])
        self.price = rng.uniform(10, 60, self.horizon.nodes)
        self.states = {"wear": Variable(0, self.worst, self.start, True)}
        self.controls = {"replace": BINARY}

    def transition(self, s):
        return {"wear": (1 - s.replace) * m.minimum(s.wear + s.damage, self.worst)}

    def objective(self, s):
        return self.income - self.upkeep[0] * s.wear - self.upkeep[1] * s.wear**2 - self.price[s.node] * s.replace

    def optimum(self):
        wear, damage, replace = np.ix_(np.arange(self.worst + 1), self.noise.values.astype(int), [0, 1])
        running = np.polyval([*self.upkeep[::-1], -self.income], wear)
        targets = np.where(replace, 0, np.minimum(wear + damage, self.worst))
        last = np.zeros(self.worst + 1)
        return tabular(self, self.start, lambda node: running + self.price[node] * replace, targets, last)


class Option(Family):
    """An American put or call, with one to three rights, on a binomial tree."""

    sense, noises = "max", ("move",)

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite"], (5, 80))
        stages = self.horizon.nodes
        self.up, self.discount = np.exp(rng.uniform(0.2, 0.5) / stages**0.5), np.exp(-rng.uniform(0.01, 0.08) / stages)
        rise = (1 / self.discount - 1 / self.up) / (self.up - 1 / self.up)
        self.noise = Outcomes(np.array([self.up, 1 / self.up]), np.array([rise, 1 - rise]))
        self.spot, self.side, self.rights = rng.uniform(20, 120), rng.choice([-1, -1, 1]), rng.choice([1, 1, 2, 3])
        self.strike = self.spot * rng.uniform(0.88, 1.12)
        most = 1.01 * self.spot * self.up**stages if rng.random() < 0.5 else None
        self.states = {
            "spot": Variable(0, most, self.spot, loose=UPPER),
            "rights": Variable(0, self.rights, self.rights, True),
        }
        self.controls = {"use": BINARY}

    def transition(self, s):
        return {"spot": s.spot * s.move, "rights": s.rights - s.use}

    def objective(self, s):
        return s.use * self.side * (s.spot * s.move - self.strike)

    def optimum(self):
        stages, (rise, fall) = self.horizon.nodes, self.noise.chances
        value = np.zeros((self.rights + 1, stages + 1))  # by rights left and by rises so far
        for moves in range(stages, 0, -1):
            payoff = self.side * (self.spot * self.up ** (2.0 * np.arange(moves + 1) - moves) - self.strike)
            value = self.discount * value
            value[1:] = np.maximum(value[1:], payoff + value[:-1])
            value = rise * value[:, 1:] + fall * value[:, :-1]
        return exact(value[-1, 0])
