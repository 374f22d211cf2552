"""Problems that the tests share, written as a user would."""

from pathlib import Path

import numpy as np

import socfw
from socfw import Control, State

TESTS = Path(__file__).parent
FIXTURES = TESTS / "fixtures"
PRICES = [0.4, 0.7, 1.1, 2.6]
INFLOWS = [0, 20, 40, 140]
SHOCKS = [0.1, 0.2, 0.3, 1.0]


class Storage(socfw.Problem):
    sense = "max"
    discount = 0.99
    states = {"stock": State(0, 1, initial=1)}
    controls = {"keep": Control(0, 1)}
    noises = ("price",)

    def bounds(self, s):
        return {"keep": (0, s.stock)}

    def transition(self, s):
        return {"stock": s.keep}

    def objective(self, s):
        return s.price * (s.stock - s.keep) - s.keep**2 / 2


def variant(base=Storage, **members):
    """An instance of a subclass with some members replaced. Functions take `s` alone."""
    wrapped = {name: staticmethod(value) if callable(value) else value for name, value in members.items()}
    return type("Variant", (base,), wrapped)()


def build(**members):
    return variant(socfw.Problem, **members)


class CyclicReservoir(socfw.Problem):
    discount = 0.9
    states = {"storage": State(5, 15, initial=10)}
    controls = {"hydro": Control(0, None), "thermal": Control(0, None), "spill": Control(0, None)}
    noises = ("inflow", "demand")
    data = [(0, 7.5), (5, 5), (10, 2.5)]

    def constraints(self, s):
        return [s.hydro + s.thermal == s.demand]

    def transition(self, s):
        return {"storage": s.storage - s.hydro - s.spill + s.inflow}

    def objective(self, s):
        return s.thermal + 10 * s.spill


class FiveStageStock(socfw.Problem):
    horizon = socfw.Finite(5)
    states = {"x": State(0, 1, initial=0.5)}
    controls = {"u": Control(0, 0.5)}
    noises = ("xi",)
    data = np.linspace(0, 0.3, 10)

    def transition(self, s):
        return {"x": s.x - s.u + s.xi}

    def objective(self, s):
        return (np.sin(3 * (s.node + 1)) - 1) * s.u


class LinearQuadratic(socfw.Problem):
    discount = 0.9
    states = {"x": State(initial=1)}
    controls = {"u": Control()}
    noises = ("w",)

    def __init__(self, a=0.8, r=0.5):
        self.a, self.r = a, r

    def transition(self, s):
        return {"x": self.a * s.x + s.u + s.w}

    def objective(self, s):
        return s.x**2 + self.r * s.u**2

    def gain(self):
        """The Riccati solution when zero-mean noise is seen before acting: u = -gain * (a x + w)."""
        p = 1.0
        for _ in range(500):
            p = 1 + self.a**2 * self.r * self.discount * p / (self.r + self.discount * p)
        return self.discount * p / (self.r + self.discount * p)


class SellAll(socfw.Policy):
    def decide(self, s):
        return {"keep": 0}


class SellAbove(socfw.Policy):
    def __init__(self, level):
        self.level = level

    def decide(self, s):
        return {"keep": np.where(s.price > self.level, 0, s.stock)}


COSTS = np.array([5.0, 3.0, 4.0, 6.0, 2.5, 7.0, 8.0, 9.0])


def tank(target, rate=1.37, unit=1.0):
    """Fill to `target` by the end, while a leak of 0 to 0.1 a stage drains it."""
    return build(
        horizon=socfw.Finite(len(COSTS)),
        noises=("leak",),
        states={"level": State(0, 20 * unit, initial=unit)},
        controls={"fill": Control(0, rate * unit)},
        constraints=lambda s: [s.level + s.fill - unit * s.leak >= target * unit] if s.node == len(COSTS) - 1 else [],
        transition=lambda s: {"level": s.level + s.fill - unit * s.leak},
        objective=lambda s: COSTS[s.node] * s.fill / unit,
    )


class Seller(socfw.Problem):
    """`problems.ARPrice` with no price state."""

    discount, noises = 0.95, ("price",)
    states = {"stock": State(0, 4, initial=2)}
    controls = {"keep": Control(0, 4)}

    def bounds(self, s):
        return {"keep": (0, s.stock + 1)}

    def transition(self, s):
        return {"stock": s.keep}

    def objective(self, s):
        return 0.05 * s.keep - s.price * (s.stock + 1 - s.keep)


class Dam(socfw.Problem):
    horizon, noises = socfw.Finite(4), ("inflow",)
    states = {"water": State(0, 10, initial=4)}
    controls = {"release": Control(0, 6), "spill": Control(0, None)}

    def transition(self, s):
        return {"water": s.water + s.inflow - s.release - s.spill}

    def objective(self, s):
        return (6 - s.release) + 4 * socfw.math.maximum(3 - s.release, 0)


class Smoothing(socfw.Process):
    def __init__(self, weight=0.4):
        self.weight = weight

    def estimate(self, history):
        self.memory = State(initial=history.values.mean())

    def noise(self, memory, innovation, season):
        return memory * innovation

    def innovation(self, memory, noise, season):
        return noise / memory

    def remember(self, memory, noise, season):
        return memory + self.weight * (noise - memory)


def persistent(count, slope=0.7, *, level=3.0, spread=0.3, seed=0, frequency="D", start="2021-01-04"):
    """A dated autoregression, drawn without socfw."""
    import pandas as pd

    values, deviation = [], 0.0
    for shock in np.random.default_rng(seed).uniform(-1, 1, count) * spread * np.sqrt(3):
        values.append(level + (deviation := slope * deviation + shock))
    return pd.Series(values, index=pd.date_range(start, periods=count, freq=frequency))
