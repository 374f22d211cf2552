"""Non-convex families with continuous states."""

import numpy as np
from scipy.optimize import isotonic_regression

from socfw import math as m

from .family import BINARY, BOTH, EVERY_HORIZON, UPPER, Family, Variable, outcomes
from .integer import Inventory
from .oracles import Optimum, annuity, backwards, cvar, dense_minimum, exact, tabular


class LotSizing(Inventory):
    """Continuous orders with a fixed cost, by `np.where` or by a binary, or with a quantity discount.

    The expected cost is concave, so a vertex is optimal. The constraints bound differences of cumulative
    orders, so at a vertex every order is a multiple of the unit in which demands and bounds are whole.
    """

    integer = False

    def draw_ordering(self, rng):
        self.form, self.surcharge = rng.choice(["where", "discount", "discount", "binary"]), rng.uniform(1.5, 4)
        if self.form == "binary":
            self.controls["placed"], self.big_m = BINARY, self.largest * self.unit

    def objective(self, s):
        if self.form == "binary":
            return super().objective(s)
        if self.form == "where":
            extra = np.where(s.order > 0, self.fixed, 0.0)
        else:
            extra = m.minimum(self.surcharge / self.unit * s.order, self.fixed)
        return extra + self.price[s.node] * s.order + self.hold * s.stock

    def purchase(self, node, amounts):
        if self.form != "discount":
            return super().purchase(node, amounts)
        return np.minimum(self.surcharge / self.unit * amounts, self.fixed) + self.price[node] * amounts


class DoubleWell(Family):
    """A particle is steered between two wells. Oracle: dynamic programming over very dense next positions."""

    noises = volumes = ("kick",)
    #: Positions lie up to 2e-4 apart, and the error is of second order in that.
    POINTS = 20_001
    #: Looser than the usual remainder, as a sweep is dear.
    REMAINDER = 1e-7

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite", "finite", "stationary"], (2, 16))
        self.discount = self.discount if self.horizon.kind == "finite" else rng.uniform(0.7, 0.85)
        self.draw_method(rng)
        self.noise = outcomes(rng, rng.uniform(-0.7, 0.7, rng.integers(2, 4)), rare=rng.uniform(1.5, 2))
        self.depth, self.tilt, self.centre = rng.uniform(0.5, 3), rng.uniform(0.1, 0.5), rng.uniform(-0.7, 0.7)
        self.effort, self.wall, self.start = rng.uniform(0.3, 3), rng.uniform(1.55, 1.85), rng.uniform(-1.5, 1.5)
        reach = 2 * self.wall + 2
        self.states = {"x": Variable(-self.wall, self.wall, self.start)}
        self.controls = {"push": Variable(-reach, reach, loose=BOTH)}

    def well(self, x):
        return self.depth * (x**2 - 1) ** 2 + self.tilt * (x - self.centre) ** 2

    def transition(self, s):
        return {"x": s.x + s.kick + s.push}

    def objective(self, s):
        return self.well(s.x + s.kick + s.push) + self.effort * s.push**2

    def on_grid(self, points):
        kicks, chances = self.believed()
        grid = np.linspace(-self.wall, self.wall, points)
        wells, drifted = self.well(grid), np.append(grid, self.start) + kicks[:, None]

        def step(node, ahead):
            # The least of f(y) + effort (y - z)^2 is where the convex hull of f(y) + effort y^2 has slope
            # 2 effort z. The hull's slopes are the isotonic regression of the function's own.
            landing = wells + self.discount * ahead[:-1]
            slopes = isotonic_regression(np.diff(landing + self.effort * grid**2) / np.diff(grid)).x
            best = np.searchsorted(slopes, 2 * self.effort * drifted)
            return cvar((landing[best] + self.effort * (grid[best] - drifted) ** 2).T, chances, self.tail)

        return backwards(self, np.zeros(points + 1), step, self.REMAINDER)[-1]

    def optimum(self):
        value = float(self.on_grid(self.POINTS))
        # Half a step from a minimum costs curvature x step^2 / 8. W's curvature is at most 2 effort, and
        # the well's is taken at the wall, where it is greatest.
        curvature = 12 * self.depth * self.wall**2 + 2 * self.tilt + 4 * self.effort
        rounding = annuity(self) * curvature * (2 * self.wall / (self.POINTS - 1)) ** 2 / 8
        return Optimum(value, value, float(rounding + 10 * self.REMAINDER * value))


class Bonus(Family):
    """Work is bought at a random wage, and each target that is reached by the end pays a bonus.

    Once it is settled which scenarios reach which targets, a linear program is left. At its vertices,
    progress is a whole number of full shifts away from zero or from a target: finitely many states.
    """

    sense, noises = "max", ("wage",)
    #: Levels are sums of a few floats, and distinct ones are far further apart than this.
    ROUNDING = 1e-9

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite"], (2, 12))
        self.draw_method(rng)
        self.noise = outcomes(rng, rng.uniform(0.5, 3, rng.integers(2, 5)), rare=rng.uniform(8, 20))
        self.shift, count = rng.uniform(2, 15), rng.integers(1, 4)
        self.most = self.shift * self.horizon.nodes
        self.targets = np.sort(self.most * rng.uniform(0.15, 0.9, count))
        wage = cvar(self.noise.values, self.noise.chances, self.tail) / self.discount**self.horizon.nodes
        # The first bonus always pays for its work. The others may not.
        ratios = np.append(rng.uniform(1.2, 2), rng.uniform(0.6, 1.6, count - 1))
        self.bonuses = wage * np.diff(self.targets, prepend=0) * ratios
        self.states = {"done": Variable(0, self.most * rng.uniform(1.01, 1.3), 0.0, loose=UPPER)}
        self.controls = {"work": Variable(0, self.shift)}

    def transition(self, s):
        return {"done": s.done + s.work}

    def objective(self, s):
        return -s.wage * s.work

    def terminal(self, s):
        return sum(np.where(s.done >= target, bonus, 0.0) for target, bonus in zip(self.targets, self.bonuses))

    def optimum(self):
        shifts = self.shift * np.arange(-self.horizon.nodes, self.horizon.nodes + 1)
        levels = np.add.outer(np.append(0, self.targets), shifts).ravel()
        levels = np.sort(levels[(levels >= 0) & (levels <= self.most)])
        done, wage, after = np.ix_(levels, self.believed().values, levels)
        costs = np.where((after >= done) & (after - done <= self.shift + self.ROUNDING), wage * (after - done), np.inf)
        last = -((levels[:, None] >= self.targets) @ self.bonuses)
        return tabular(self, 0, lambda node: costs, np.arange(len(levels)), last)


class Advertising(Family):
    """Goodwill in one or two markets fades, and sales are S-shaped in it. Oracle: a dense search for its level.

    Spending is linear, so the total splits into one term for each stage's goodwill. All have the same best
    level, which can always be reached, as goodwill starts below it and fades.
    """

    sense, noises = "max", ("market",)

    def __init__(self, rng):
        self.draw_horizon(rng, EVERY_HORIZON[:3])
        self.draw_method(rng)
        n = rng.choice([1, 1, 2])
        self.noise = outcomes(rng, rng.uniform(0.5, 1.5, rng.integers(2, 6)), rare=rng.uniform(0, 0.1))
        self.keep, self.knee, self.price = rng.uniform(0.5, 0.9, n), rng.uniform(3, 30, n), rng.uniform(0.5, 2, n)
        values, chances = self.believed()
        self.market = -cvar(-values, chances, self.tail)
        self.rent = self.price * (1 - self.discount * self.keep)
        # Above a ratio of 2, the hump beats the local optimum at zero, and lies between 1 and 3 knees.
        self.peak = self.rent * self.knee / (self.discount * self.market) * rng.uniform(2.2, 6, n)
        self.start = self.knee * rng.uniform(0, 0.5, n)
        most = self.knee * rng.uniform(4, 7, n)
        self.states = {"goodwill": Variable(0, most, self.start, loose=UPPER)}
        self.controls = {"spend": Variable(0, most, loose=UPPER)}

    def sales(self, goodwill, i=slice(None)):
        return self.peak[i] * goodwill**2 / (self.knee[i] ** 2 + goodwill**2)

    def transition(self, s):
        return {"goodwill": self.keep * s.goodwill + s.spend}

    def objective(self, s):
        return s.market * m.sum(self.sales(s.goodwill)) - m.sum(self.price * s.spend)

    def terminal(self, s):
        return m.sum(self.market * self.sales(s.goodwill) + self.price * self.keep * s.goodwill)

    def optimum(self):
        def loss(goodwill, i=slice(None)):
            return self.rent[i] * goodwill - self.discount * self.market * self.sales(goodwill, i)

        level = np.array([dense_minimum(lambda g, i=i: loss(g, i), 0, 10 * knee) for i, knee in enumerate(self.knee)])
        opening = self.market * self.sales(self.start) + self.price * self.keep * self.start
        value = (opening - annuity(self) * loss(level)).sum()
        # Only the first stage can make a loss.
        return exact(value, value + 2 * max(self.price @ level - opening.sum(), 0))
