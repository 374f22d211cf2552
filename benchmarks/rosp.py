"""ROSP: one solve and a whole study, here and as a finite MDP."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, stats

DISCOUNT = 0.99
TRUTH = stats.lognorm(1, scale=np.exp(-0.5))
Work = Callable[[int], Any]


def quantiles(count: int) -> np.ndarray:
    return TRUTH.ppf((np.arange(count) + 0.5) / count)


def exact(prices: Any) -> Any:
    import problems
    import socfw

    return socfw.solve(problems.ROSP(), prices, socfw.SDP(), problems.ROSPClosedForm())


def ours(points: int, samples: int) -> Work:
    import socfw

    from .models import Storage

    prices = quantiles(samples)
    return lambda _: socfw.solve(Storage(), prices, socfw.SDP(), socfw.Grid(points=points)).values.tolist()


def _discrete_dp(points: int, prices: np.ndarray) -> Any:
    """QuantEcon's best form, with post-decision states: each step is half a stage.

    The state (stock, price) moves for certain to "this much kept", which has one action, and moves to a random price.
    """
    from quantecon.markov import DiscreteDP

    stock, count = np.linspace(0, 1, points), len(prices)
    choices, before = np.repeat(np.arange(1, points + 1), count), points * count
    states = np.repeat(np.arange(before), choices)
    actions = np.arange(len(states)) - np.repeat(np.cumsum(choices) - choices, choices)
    rewards = prices[states % count] * (stock[states // count] - stock[actions]) - stock[actions] ** 2 / 2
    columns = np.r_[before + actions, np.arange(before)].astype(np.int32)
    starts = np.r_[np.arange(len(states)), len(states) + count * np.arange(points + 1)].astype(np.int32)
    chances = np.r_[np.ones(len(states)), np.full(before, 1 / count)]
    moves = sparse.csr_matrix((chances, columns, starts), (len(states) + points, before + points))
    kept = np.zeros(points, dtype=int)
    pairs = np.r_[states, before + np.arange(points)], np.r_[actions, kept]
    return DiscreteDP(np.r_[rewards, kept], moves, np.sqrt(DISCOUNT), *pairs)


def _before_the_price(solved: Any, points: int) -> np.ndarray:
    return solved.v[:-points].reshape(points, -1).mean(axis=1)


def quantecon(points: int, samples: int, algorithm: str) -> Work:
    built = _discrete_dp(points, quantiles(samples))
    return lambda _: _before_the_price(built.solve(algorithm, epsilon=1e-6), points).tolist()


def mdpsolver(points: int, samples: int) -> Work:
    import time

    import mdpsolver

    stock, prices = np.linspace(0, 1, points), quantiles(samples)
    chances, columns = [1 / samples] * samples, np.arange(points * samples).reshape(points, samples).tolist()
    pairs = [(i, price) for i in range(points) for price in prices]
    rewards = [(price * (stock[i] - stock[: i + 1]) - stock[: i + 1] ** 2 / 2).tolist() for i, price in pairs]

    def work(_: int) -> dict[str, Any]:
        # A solved model would start from its answer, so each repeat builds a new one, untimed.
        model = mdpsolver.model()
        model.mdp(
            discount=DISCOUNT,
            rewards=rewards,
            tranMatProbs=[[chances] * (i + 1) for i, _ in pairs],
            tranMatColumns=[columns[: i + 1] for i, _ in pairs],
        )
        start = time.perf_counter()
        model.solve(tolerance=1e-6)
        seconds = time.perf_counter() - start
        return {
            "seconds": seconds,
            "values": np.reshape(model.getValueVector(), (points, samples)).mean(axis=1).tolist(),
        }

    return work


def _study(replications: int) -> Any:
    import socfw

    from .models import Storage

    methods = {"SDP": socfw.SDP(), "MPC": socfw.MPC()}
    return socfw.compare(Storage(), methods, TRUTH, sample_sizes=[10], replications=replications, seed=0)


def our_study(replications: int) -> Work:
    return lambda _: _study(replications).runs["value"].tolist()


def sample_sets(replications: int) -> list[np.ndarray]:
    """The sets that `compare` draws."""
    job = _study(2).job
    return [job.samples(10, replication)[0].values[:, 0] for replication in range(replications)]


def exact_study(replications: int) -> list[float]:
    import problems
    import socfw

    policies = [
        exact(believed).policy for prices in sample_sets(replications) for believed in (prices, [prices.mean()])
    ]
    return [socfw.evaluate(problems.ROSP(), p, TRUTH, evaluator=problems.ROSPEvaluator()).mean for p in policies]


def quantecon_study(replications: int, points: int) -> Work:
    """Each policy is judged by its own linear equation, on the atoms that `compare` uses."""
    from socfw.evaluation.automatic import STUDY_CELLS
    from socfw.evaluation.equation import truth_atoms
    from socfw.noise.distributions import bind

    sets, (truth,) = sample_sets(replications), truth_atoms([bind(TRUTH, ["price"])], STUDY_CELLS)
    stock, rows, true_prices = np.linspace(0, 1, points), np.arange(points), truth.values

    def out_of_sample(prices: np.ndarray) -> float:
        values = _before_the_price(_discrete_dp(points, prices).solve("policy_iteration"), points)
        gains = DISCOUNT * values - true_prices * stock - stock**2 / 2
        keep = np.maximum.accumulate(np.where(gains == np.maximum.accumulate(gains, axis=1), rows, 0), axis=1)
        rewards = truth.probabilities @ (true_prices * (stock - stock[keep]) - stock[keep] ** 2 / 2)
        moves = np.bincount((rows * points + keep).ravel(), np.repeat(truth.probabilities, points), points**2)
        return float(np.linalg.solve(np.eye(points) - DISCOUNT * moves.reshape(points, points), rewards)[-1])

    out_of_sample(sets[0])  # compiles QuantEcon's kernels, outside the timing
    return lambda _: [out_of_sample(believed) for prices in sets for believed in (prices, prices.mean(keepdims=True))]


def ambiguous(name: str, arguments: list[float], robust: bool) -> Work:
    """DRO on 50 samples, or SDP on as many atoms as that set has."""
    import socfw

    from .models import Storage

    ambiguity, prices = getattr(socfw, name)(*arguments), quantiles(50)
    if not robust:
        prices = quantiles(len(ambiguity.around(socfw.Discrete(prices))[0]))

    def work(_: int) -> list[float]:
        solution = socfw.solve(Storage(), prices, socfw.DRO(ambiguity) if robust else socfw.SDP())
        return [solution.objective, solution.summary()["error_bound"]]

    return work
