"""A family's problem as socfw sees it, under changes that leave its optimum as it is."""

import copy
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import socfw

from .family import Outcomes, Variable

PENALTY = 1e9
#: How often each disguise is drawn, where it applies.
CHANCE = 1 / 3


class Disguise(NamedTuple):
    money: float = 1.0
    volume: float = 1.0
    #: The factor on bounds that do not bind. Infinity removes them.
    loosen: float = 1.0
    #: "slack" is a control that costs `PENALTY`. "hinge" charges it above a bound that does not bind.
    penalty: str = ""
    big_m: float = 0.0

    def __str__(self):
        changed = {name: value for name, value in self._asdict().items() if value != self._field_defaults[name]}
        return ",".join(f"{k}={v if isinstance(v, str) else format(v, '.0e')}" for k, v in changed.items()) or "plain"


def loose_variables(family):
    """The names of the variables that have an upper bound which does not bind."""
    return [name for name, v in (family.states | family.controls).items() if v.loose and v.upper is not None]


def draw_disguise(rng, family, feasible):
    chosen, loose = {}, loose_variables(family)
    powers = [k for k in range(-9, 10) if k]
    if rng.random() < CHANCE:
        chosen["money"] = 10.0 ** rng.choice(powers)
    if rng.random() < CHANCE and not all(v.integer for v in (family.states | family.controls).values()):
        chosen["volume"] = 10.0 ** rng.choice(powers)
    if rng.random() < CHANCE and loose:
        chosen["loosen"] = np.inf if rng.random() < 0.25 else 10.0 ** rng.integers(1, 7)
    # A slack could make an infeasible problem feasible.
    if rng.random() < CHANCE and feasible:
        chosen["penalty"] = "hinge" if loose and rng.random() < 0.5 else "slack"
    if rng.random() < CHANCE and family.big_m:
        chosen["big_m"] = 10.0 ** rng.integers(4, 9)
    return Disguise(**chosen)


class Disguised(socfw.Problem):
    """Each method converts to the family's plain units, calls the family, and converts back."""

    def __init__(self, family, disguise):
        self.family, self.disguise = copy.copy(family), disguise
        if disguise.big_m:
            self.family.big_m = max(disguise.big_m, family.big_m)
        self.sense, self.discount, self.noises = family.sense, family.discount, family.noises
        kind, moves = family.horizon
        self.horizon = {
            "finite": lambda: socfw.Finite(len(moves)),
            "stationary": socfw.Stationary,
            "periodic": lambda: socfw.Periodic(len(moves)),
            "markov": lambda: socfw.Markov(moves),
        }[kind]()
        controls = dict(family.controls)
        if disguise.penalty == "slack":
            controls["slack"] = Variable(0, 1.0, loose=("upper",))
        self.plain = family.states | controls
        self.hinged = loose_variables(family)[0] if disguise.penalty == "hinge" else None
        self.units = {name: 1 if v.integer else disguise.volume for name, v in self.plain.items()}
        self.units |= {name: disguise.volume if name in family.volumes else 1 for name in family.noises}
        self.states = {
            name: socfw.State(*self.range(name), initial=v.initial * self.units[name], integer=v.integer)
            for name, v in family.states.items()
        }
        self.controls = {
            name: socfw.Control(*self.range(name), integer=v.integer, before_noise=v.early)
            for name, v in controls.items()
        }

    def range(self, name):
        """A variable's bounds. Loose upper ones are positive and loose lower ones negative, so a factor widens."""
        variable = self.plain[name]
        factor = max(self.disguise.loosen, 2 if name == self.hinged else 1)
        return [
            None if bound is None else bound * self.units[name] * (factor if side in variable.loose else 1)
            for side, bound in (("lower", variable.lower), ("upper", variable.upper))
        ]

    def data(self):
        if hasattr(self.family, "process"):
            return self.family.process()
        noise, unit = self.family.noise, self.units[self.noises[0]]
        if isinstance(noise, Outcomes):
            return socfw.Discrete(noise.values * np.array([self.units[name] for name in self.noises]), noise.chances)
        return noise.dist(*noise.args, **{name: value * unit for name, value in noise.kwds.items()})

    def read(self, s, *groups):
        values = {name: scaled(s[name], 1 / self.units[name]) for group in groups for name in group}
        return SimpleNamespace(node=s.node, **values)

    def stage(self, s):
        return self.read(s, self.states, self.controls, self.noises)

    def transition(self, s):
        return {name: scaled(after, self.units[name]) for name, after in self.family.transition(self.stage(s)).items()}

    def bounds(self, s):
        given = self.family.bounds(self.read(s, self.states, self.noises))
        return {name: tuple(scaled(bound, self.units[name]) for bound in pair) for name, pair in given.items()}

    def constraints(self, s):
        plain = self.stage(s)
        limits = self.family.limits(plain)
        if self.disguise.penalty == "slack" and self.family.elastic:
            limits[0] = limits[0] - plain.slack
        return [scaled(limit, self.disguise.volume) <= 0 for limit in limits]

    def objective(self, s):
        plain, penalty = self.stage(s), PENALTY if self.sense == "min" else -PENALTY
        amount = self.family.objective(plain)
        if self.disguise.penalty == "slack":
            amount = amount + penalty * plain.slack
        if self.hinged:
            # Clear of the bound itself, where the penalty would magnify rounding.
            bound = 1.25 * self.plain[self.hinged].upper
            excess = socfw.math.maximum(getattr(plain, self.hinged) - bound, 0)
            amount = amount + penalty * (socfw.math.sum(excess) if np.ndim(bound) else excess)
        return scaled(amount, self.disguise.money)

    def terminal(self, s):
        if self.family.horizon.kind != "finite":
            return 0.0
        return scaled(self.family.terminal(self.read(s, self.states)), self.disguise.money)


def scaled(value, factor):
    """A plain problem is left exactly as its family wrote it."""
    return value if factor == 1 else value * factor
