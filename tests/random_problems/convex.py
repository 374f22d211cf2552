"""Convex families."""

import cvxpy as cp
import numpy as np
from scipy import stats

from socfw import math as m

from .family import BOTH, EVERY_HORIZON, UPPER, Family, Outcomes, Variable, outcomes
from .oracles import Optimum, annuity, backwards, cvar, exact


class Reservoirs(Family):
    """One to three reservoirs and a thermal plant meet a demand. Oracle: cvxpy on the scenario tree."""

    noises = volumes = ("rain",)
    elastic = True
    #: Clarabel stops at a relative gap and residuals of 1e-8, and these add up over the tree.
    SOLVER_ERROR = 2e-6

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite"], (2, 5))
        self.draw_method(rng)
        n, stages = rng.integers(1, 4), self.horizon.nodes
        self.noise = outcomes(rng, rng.uniform(3, 30, rng.integers(2, 4)), rare=rng.uniform(0, 1))
        self.capacity, self.share = rng.uniform(40, 120, n), rng.uniform(0.5, 1.5, n)
        self.turbine, self.start = rng.uniform(20, 50, n), self.capacity * rng.uniform(0.1, 0.6, n)
        self.demand = self.turbine.sum() * rng.uniform(0.7, 1.3, stages)
        # The first demand is beyond the turbines, so that the optimum is not zero.
        self.demand[0] = self.turbine.sum() * rng.uniform(1.05, 1.3)
        self.price, self.step = rng.uniform(1, 3, stages), rng.uniform(5, 25)
        # Squares inside a CVaR would make cones, which Clarabel does not always solve to full accuracy.
        self.curvature = rng.uniform(0.01, 0.1) * (rng.random() < 0.5 and self.method != "CVaR")
        self.fullest = np.minimum(self.start + stages * self.believed().values.min() * self.share, self.capacity)
        self.final = self.fullest * rng.uniform(0.3, 0.95, n) * (rng.random() < 0.6)
        if rng.random() < 0.15:
            self.final[0] = self.fullest[0] * rng.uniform(1.02, 1.2)
        self.states = {"water": Variable(0, self.capacity, self.start)}
        self.controls = {
            "release": Variable(0, self.capacity + self.noise.values.max() * self.share, loose=UPPER),
            "thermal": Variable(0, self.demand.max(), loose=UPPER),
        }

    def transition(self, s):
        return {"water": s.water - s.release + s.rain * self.share}

    def limits(self, s):
        unmet = self.demand[s.node] - s.thermal - m.sum(m.minimum(s.release, self.turbine))
        if s.node == self.horizon.nodes - 1 and self.final.any():
            return [unmet, self.final - self.transition(s)["water"]]
        return [unmet]

    def objective(self, s):
        dear = self.curvature * s.thermal**2 if self.curvature else 2.3 * m.maximum(s.thermal - self.step, 0)
        return self.price[s.node] * s.thermal + dear

    def optimum(self):
        # The plant can meet any demand, so only a final level beyond the driest scenario's reach is infeasible.
        if (self.final > self.fullest).any():
            return exact(np.inf)
        rain, chances = self.believed()
        k, n = len(rain), len(self.start)
        water, rules, costs = self.start[None], [], []
        for t in range(self.horizon.nodes):
            count = k ** (t + 1)
            parent, outcome = np.divmod(np.arange(count), k)
            after, used = cp.Variable((count, n), nonneg=True), cp.Variable((count, n), nonneg=True)
            thermal = cp.Variable(count, nonneg=True)
            rules += [after + used <= water[parent] + np.outer(rain[outcome], self.share)]
            rules += [after <= self.capacity[None], used <= self.turbine[None]]
            rules += [cp.sum(used, axis=1) + thermal >= self.demand[t]]
            dear = self.curvature * cp.square(thermal) if self.curvature else 2.3 * cp.pos(thermal - self.step)
            costs.append(self.price[t] * thermal + dear)
            water = after
        rules.append(water >= self.final[None])
        ahead = 0
        for cost in reversed(costs):
            total, mean = cost + self.discount * ahead, np.kron(np.eye(cost.size // k), chances)
            if self.method == "CVaR":  # Rockafellar and Uryasev's form
                level = cp.Variable(cost.size // k)
                ahead = level + mean @ cp.pos(total - level[np.arange(cost.size) // k]) / self.tail
            else:
                ahead = mean @ total
        program = cp.Problem(cp.Minimize(cp.sum(ahead)), rules)
        value = program.solve("CLARABEL", canon_backend="SCIPY")
        if program.status != "optimal":
            raise RuntimeError(f"The oracle's program ended as {program.status}.")
        return Optimum(float(value), float(value), float(self.SOLVER_ERROR * value))


class LinearQuadratic(Family):
    """A regulator with no bounds, whose weights depend on the node. Oracle: Riccati's recursion."""

    noises = volumes = ("shock",)

    def __init__(self, rng):
        self.draw_horizon(rng, EVERY_HORIZON)
        n = rng.choice([1, 1, 2, 2, 3])
        k = rng.integers(1, min(n, 2) + 1)
        self.a, self.b, self.c = rng.normal(size=(n, n)), rng.uniform(0.4, 1.2, (n, k)), rng.uniform(0.3, 1, n)
        self.a *= rng.uniform(0.5, 1) / np.linalg.norm(self.a, 2)
        self.q, self.r = rng.uniform(0.5, 2, (self.horizon.nodes, n)), rng.uniform(0.2, 2, k)
        if rng.random() < 0.25:
            self.noise = stats.norm(loc=rng.uniform(-0.3, 0.3), scale=rng.uniform(0.2, 1))
        else:
            self.noise = outcomes(rng, rng.normal(size=rng.integers(2, 6)), rare=rng.uniform(4, 8))
            self.method = "MPC" if rng.random() < 0.15 else "SDP"
        self.start = rng.uniform(0.5, 3, n) * rng.choice([-1, 1], n)
        self.states = {"x": Variable(None, None, self.start)}
        self.controls = {"u": Variable(np.full(k, -np.inf), None)}

    def transition(self, s):
        return {"x": self.a @ s.x + self.b @ s.u + s.shock * self.c}

    def objective(self, s):
        return m.sum(self.q[s.node] * s.x**2) + m.sum(self.r * s.u**2)

    def optimum(self):
        if isinstance(self.noise, Outcomes):
            values, chances = self.believed()
            mean, variance = chances @ values, chances @ (values - chances @ values) ** 2
        else:
            mean, variance = self.noise.mean(), self.noise.var()
        # W is a quadratic form in (x, 1).
        n = len(self.start)
        a = np.block([[self.a, mean * self.c[:, None]], [np.zeros((1, n)), np.ones((1, 1))]])
        b, c = np.vstack([self.b, np.zeros(len(self.r))]), np.append(self.c, 0)

        def step(node, ahead):
            p = self.discount * (ahead + ahead.T) / 2
            p = p - p @ b @ np.linalg.solve(np.diag(self.r) + b.T @ p @ b, b.T @ p)
            return a.T @ p @ a + np.diag(np.append(self.q[node], variance * c @ p @ c))

        start = np.append(self.start, 1)
        return exact(start @ backwards(self, np.zeros((n + 1, n + 1)), step) @ start)


class Saving(Family):
    """CRRA consumption from wealth that earns a random return. Oracle: W is a multiple of the utility."""

    sense, noises = "max", ("growth",)

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite", "finite", "stationary"], (3, 25))
        self.power = 1 - (rng.uniform(0.3, 0.8) if rng.random() < 0.4 else rng.uniform(1.3, 4))
        self.start, most = rng.uniform(0.5, 20), None
        if rng.random() < 0.2:
            self.noise = stats.lognorm(rng.uniform(0.03, 0.15), scale=rng.uniform(1, 1.05))
        else:
            self.draw_method(rng)
            self.noise = outcomes(rng, rng.uniform(0.88, 1.2, rng.integers(2, 5)), rare=rng.uniform(0.5, 0.7))
            if self.horizon.kind == "finite":
                most = self.start * max(1, self.noise.values.max()) ** self.horizon.nodes
        if self.horizon.kind == "stationary":  # The value is finite only if discount x moment is below 1.
            self.discount /= max(1, self.moment())
        self.states = {"wealth": Variable(0, most, self.start, loose=UPPER)}
        self.controls = {"eat": Variable(0, most, loose=UPPER)}

    def transition(self, s):
        return {"wealth": s.growth * s.wealth - s.eat}

    def objective(self, s):
        return s.eat**self.power / self.power

    def moment(self):
        """What the method makes of growth ** power."""
        if not isinstance(self.noise, Outcomes):
            return self.noise.median() ** self.power * np.exp((self.power * self.noise.args[0]) ** 2 / 2)
        values, chances = self.believed()
        return -self.power * cvar(-(values**self.power) / self.power, chances, self.tail)

    def optimum(self):
        aversion, moment = 1 - self.power, self.moment()
        ratio = (self.discount * moment) ** (1 / aversion)
        finite = self.horizon.kind == "finite"
        portions = (ratio ** np.arange(self.horizon.nodes)).sum() if finite else 1 / (1 - ratio)
        return exact(moment * portions**aversion * self.start**self.power / self.power)


class Growth(Family):
    """Brock and Mirman's growth with log utility, or a cake if the power is 1. Oracle: a fixed share is eaten."""

    sense, noises = "max", ("harvest",)

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite", "stationary", "stationary"])
        self.draw_method(rng)
        self.start = rng.uniform(0.05, 3)
        self.power = 1.0 if rng.random() < 0.3 else rng.uniform(0.25, 0.7)
        low, high = (0.9, 1) if self.power == 1 else (0.7, 1.5)
        self.noise = outcomes(rng, rng.uniform(low, high, rng.integers(2, 6)), rare=rng.uniform(0.2, 0.5))
        most = self.start if self.power == 1 else max(self.start, high ** (1 / (1 - self.power)))
        self.states = {"capital": Variable(0, most, self.start, loose=UPPER)}
        self.controls = {"eat": Variable(0, most, loose=UPPER)}

    def transition(self, s):
        return {"capital": s.harvest * (s.capital if self.power == 1 else s.capital**self.power) - s.eat}

    def objective(self, s):
        return m.log(s.eat)

    def optimum(self):
        values, chances = self.believed()
        finite, ratio = self.horizon.kind == "finite", self.power * self.discount
        stages = self.horizon.nodes if finite else 800  # 0.96 ** 800 is 7e-15
        # W is linear in log capital, so the first path, at the certainty equivalent, gives the value.
        # The others are samples, for the size alone.
        shocks = np.random.default_rng(0).choice(np.log(values), (stages, 200), p=chances)
        shocks[:, 0] = -cvar(-np.log(values), chances, self.tail)
        capital, value, size = np.log(self.start), 0.0, 0.0
        for t in range(stages):
            share = 1 / (ratio ** np.arange(stages - t)).sum() if finite else 1 - ratio
            output = shocks[t] + self.power * capital
            utility = self.discount**t * (output + np.log(share))
            value, size = value + utility[0], size + np.abs(utility).mean()
            capital = output + np.log1p(-share) if share < 1 else None
        return exact(value, max(size, abs(value)))


class BaseStock(Family):
    """Backlogged inventory with up to two orders in transit. Oracle: order up to a newsvendor's level."""

    noises = volumes = ("demand",)

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite", "finite", "stationary"], (4, 24))
        self.lead, self.hold, self.short = rng.choice([0, 0, 1, 1, 2]), rng.uniform(0.2, 1.5), rng.uniform(2, 12)
        if rng.random() < 0.25:
            self.noise, most, least = stats.gamma(rng.uniform(2, 6), scale=rng.uniform(1, 5)), None, None
        else:
            self.noise = outcomes(rng, rng.uniform(2, 20, rng.integers(3, 6)), rare=rng.uniform(40, 70))
            most = (self.lead + 2) * self.noise.values.max()
            least = -most
        # The position starts below the level, so the level can be reached at every stage.
        self.start = self.level() * rng.uniform(0, 1, self.lead + 1) / (self.lead + 1)
        self.states = {"stock": Variable(least, most, self.start[0], loose=BOTH)}
        self.states |= {f"due{i}": Variable(0, most, self.start[i], loose=UPPER) for i in range(1, self.lead + 1)}
        self.controls = {"order": Variable(0, most, loose=UPPER)}

    def transition(self, s):
        due = [getattr(s, f"due{i}") for i in range(1, self.lead + 1)] + [s.order]
        return {"stock": s.stock - s.demand + due[0]} | {f"due{i}": due[i] for i in range(1, self.lead + 1)}

    def objective(self, s):
        return self.hold * m.maximum(s.stock - s.demand, 0) + self.short * m.maximum(s.demand - s.stock, 0)

    def loss(self, stock, periods):
        """The expected cost of meeting the demand of several periods from `stock`."""
        if isinstance(self.noise, Outcomes):
            totals, chances = self.totals(periods)
            mean, unmet = chances @ totals, chances @ np.maximum(totals - stock, 0)
        else:
            shape, scale = periods * self.noise.args[0], self.noise.kwds["scale"]
            mean = shape * scale
            unmet = mean * stats.gamma.sf(stock / scale, shape + 1) - stock * stats.gamma.sf(stock / scale, shape)
        return self.hold * (stock - mean + unmet) + self.short * unmet

    def totals(self, periods):
        paths = np.array(list(np.ndindex((len(self.noise.values),) * periods)))
        return self.noise.values[paths].sum(axis=1), self.noise.chances[paths].prod(axis=1)

    def level(self):
        periods = self.lead + 1
        if isinstance(self.noise, Outcomes):
            return min(self.totals(periods)[0], key=lambda stock: self.loss(stock, periods))
        fractile = self.short / (self.short + self.hold)
        return stats.gamma.ppf(fractile, periods * self.noise.args[0], scale=self.noise.kwds["scale"])

    def optimum(self):
        early = self.discount ** np.arange(self.lead + 1)
        given = [self.loss(stock, t + 1) for t, stock in enumerate(self.start.cumsum())]
        return exact(early @ given + (annuity(self) - early.sum()) * self.loss(self.level(), self.lead + 1))


class Capacity(Family):
    """Capacity is bought once and sells over many stages. Oracle: the best kink, or a quantile."""

    sense = "max"
    noises = volumes = ("demand",)

    def __init__(self, rng):
        self.draw_horizon(rng, ["finite"], (8, 60))
        self.margin = rng.uniform(1, 4, self.horizon.nodes)
        self.worth = self.margin[1:] @ self.discount ** np.arange(1, self.horizon.nodes)
        self.price = self.worth * rng.uniform(0.15, 0.85)
        if rng.random() < 0.25:
            self.noise = stats.expon(scale=rng.uniform(5, 50))
            most = 3 * self.noise.mean()  # The best is at most log(1 / 0.15) means.
        else:
            self.draw_method(rng)
            self.noise = outcomes(rng, rng.uniform(5, 80, rng.integers(3, 9)), rare=rng.uniform(300, 900))
            most = self.noise.values.max() * rng.uniform(1, 2)
        self.states = {"plant": Variable(0, most, 0.0, loose=UPPER)}
        self.controls = {"build": Variable(0, most, loose=UPPER), "sell": Variable(0, most, loose=UPPER)}

    def bounds(self, s):
        return {"sell": (0, s.demand)} | ({"build": (0, 0)} if s.node else {})

    def limits(self, s):
        return [s.sell - s.plant]

    def transition(self, s):
        return {"plant": s.plant + s.build}

    def objective(self, s):
        return self.margin[s.node] * s.sell - self.price * s.build

    def optimum(self):
        if isinstance(self.noise, Outcomes):
            plants, chances = self.believed()
            sales = -cvar(-np.minimum.outer(plants, plants), chances, self.tail)
        else:
            plants = np.array([self.noise.mean() * np.log(self.worth / self.price)])
            sales = self.noise.mean() * self.noise.cdf(plants)
        best = (self.worth * sales - self.price * plants).argmax()
        income, outlay = self.worth * sales[best], self.price * plants[best]
        return exact(income - outlay, income + outlay)
