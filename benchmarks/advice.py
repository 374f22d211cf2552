"""How much `advise` loses by its choice, on simulated histories whose best candidate is known.

A candidate's true mean is what it earns on one very long history, refitted on windows of the same length. The regret of
a choice is the best true mean less its own, as a share of the best. Run it as `python -m benchmarks.advice`.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import socfw
from socfw import Control, State, math

ROWS, WINDOW, LONG = 450, 150, 30_000
GRID = socfw.Grid(points=25, budget=0.01)  # one solver for all, so that only the choosing is measured


class Trader(socfw.Problem):
    """Holds up to one unit, and pays a fee on each that it buys."""

    sense, discount, noises = "max", 0.998, ("price",)
    states, controls = {"held": State(0, 1, initial=0)}, {"keep": Control(0, 1)}

    def transition(self, s: Any) -> dict[str, Any]:
        return {"held": s.keep}

    def objective(self, s: Any) -> Any:
        return s.price * (s.held - s.keep) - 0.1 * math.maximum(s.keep - s.held, 0)


class Reservoir(socfw.Problem):
    """A shortage costs its square, so the cost falls in a few droughts."""

    discount, noises = 0.98, ("inflow",)
    states, controls = {"water": State(0, 6, initial=4)}, {"release": Control(0, 1), "spill": Control(0, None)}

    def transition(self, s: Any) -> dict[str, Any]:
        return {"water": s.water + s.inflow - s.release - s.spill}

    def objective(self, s: Any) -> Any:
        return (1 - s.release) ** 2 + 1e-4 * s.spill


class Buyer(socfw.Problem):
    """Needs one unit a stage, and may pay to hold two more against a spike in the price."""

    discount, noises = 0.98, ("price",)
    states, controls = {"stock": State(0, 2, initial=0)}, {"buy": Control(0, 3)}

    def transition(self, s: Any) -> dict[str, Any]:
        return {"stock": s.stock + s.buy - 1}

    def objective(self, s: Any) -> Any:
        return s.price * s.buy + 0.15 * s.next.stock


class Seller(socfw.Problem):
    """Sells down a stock, and pays to keep it."""

    sense, discount, noises = "max", 0.9, ("price",)
    states, controls = {"stock": State(0, 1, initial=1)}, {"sell": Control(0, 1)}

    def transition(self, s: Any) -> dict[str, Any]:
        return {"stock": s.stock - s.sell}

    def objective(self, s: Any) -> Any:
        return s.price * s.sell - s.next.stock**2 / 20


def _persisting(rng: np.random.Generator, rows: int, share: float) -> np.ndarray:
    """With a variance of one."""
    return lfilter([np.sqrt(1 - share**2)], [1, -share], rng.normal(size=rows + 200))[200:]


class Family(NamedTuple):
    problem: socfw.Problem
    draw: Callable[[np.random.Generator, int], np.ndarray]
    continuous: bool = True


FAMILIES = {
    "trader, no memory": Family(Trader(), lambda rng, n: 5 + 0.5 * _persisting(rng, n, 0)),
    "trader, memory": Family(Trader(), lambda rng, n: 5 + _persisting(rng, n, 0.85)),
    "droughts, no memory": Family(Reservoir(), lambda rng, n: np.exp(_persisting(rng, n, 0) - 0.35)),
    "droughts, memory": Family(Reservoir(), lambda rng, n: np.exp(0.7 * _persisting(rng, n, 0.7) + 0.15)),
    "rare spikes": Family(Buyer(), lambda rng, n: 1 + 0.05 * rng.random(n) + 40 * (rng.random(n) < 0.012)),
    "selling at once is best": Family(Seller(), lambda rng, n: np.exp(0.2 * _persisting(rng, n, 0.95)), False),
}
PROCESSES = {
    "independent": None,
    "autoregression": socfw.Autoregression(),
    "multiplicative autoregression": socfw.Autoregression(form="multiplicative"),
    "log autoregression": socfw.Autoregression(form="log"),
    "Markov chain": socfw.MarkovChain(5),
}
METHODS = {"SDP": socfw.SDP(), "MPC": socfw.MPC(), "DRO": socfw.DRO(socfw.TotalVariation(0.05))}


def true_means(family: Family) -> dict[str, float]:
    """Higher is better. A candidate that fails on the long history has none, and counts as the worst."""
    history, stages = family.draw(np.random.default_rng(10**6), LONG), 1000 if family.continuous else 25
    # An additive process gives a reservoir negative inflows, under which it has no feasible policy.
    tried = [label for label in PROCESSES if label != "autoregression" or not isinstance(family.problem, Reservoir)]
    methods = {f"{m} + {label}": (METHODS[m], GRID, PROCESSES[label]) for label in tried for m in METHODS}
    result = socfw.backtest(
        family.problem, methods, history, window=WINDOW, refit_every=1000, stages=stages, step=stages
    )
    sign, failed = 1 if family.problem.sense == "max" else -1, set(result.failures["method"])
    return {
        name: sign * float(result.decisions_of(name)["objective"].mean() if family.continuous else mean)
        for name, mean in result.means.items()
        if name not in failed
    }


def choices(family: Family, seeds: range) -> list[str]:
    histories = (family.draw(np.random.default_rng(seed), ROWS) for seed in seeds)
    return [socfw.advise(family.problem, history, solver=GRID).choice for history in histories]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.advice", description=__doc__)
    parser.add_argument("--histories", type=int, default=34, help="for each family")
    parser.add_argument("--choices", action="store_true", help="print the choices alone, as JSON")
    options, regrets = parser.parse_args(), []
    warnings.simplefilter("ignore")
    chosen = {name: choices(family, range(options.histories)) for name, family in FAMILIES.items()}
    if options.choices:
        return print(json.dumps(chosen))
    print("| Histories | Regret of the choice | Regret of the myopic rule |\n|---|---|---|")
    for name, family in FAMILIES.items():
        means = true_means(family)
        best, worst = max(means.values()), min(means.values())
        regrets.append(np.mean([(best - means.get(choice, worst)) / abs(best) for choice in chosen[name]]))
        print(f"| {name} | {regrets[-1]:.1%} | {(best - means['myopic']) / abs(best):.1%} |", flush=True)
    print(f"| all | {np.mean(regrets):.1%} | |")


if __name__ == "__main__":
    main()
