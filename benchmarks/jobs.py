"""Real jobs: socfw on default options, beside a programme that was written by hand for each."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .gas import CONVERGED
from .harness import measure

_PRICES = "prices/smard-hourly.csv"


class Job(NamedTuple):
    """`given` is the path of its data within the folder, or else the argument of both sides.

    An answer is `right` if it lies between a simple rule's and perfect foresight's, or if its error covers a value that
    was computed apart.
    """

    name: str
    ours: str
    by_hand: str
    given: Any
    form: str
    right: Callable[..., bool]


def _between(low: float, high: float) -> Callable[[float], bool]:
    return lambda score, *_: low <= score <= high


def _covers(factors: int) -> Callable[[float, float], bool]:
    return lambda value, error: abs(value - CONVERGED[factors]) <= error


JOBS = (
    Job("Gas, one factor", "gas.ours", "gas.by_hand", 1, ",.0f", _covers(1)),
    Job("Gas, three factors", "gas.ours", "gas.by_hand", 3, ",.0f", _covers(3)),
    Job("Microgrid", "microgrid.ours", "microgrid.by_hand", "microgrid", ".3f", _between(0, 1)),
    Job("Restaurant", "restaurant.ours", "restaurant.by_hand", "restaurant/demand.csv", ",.0f", _between(0, 16_946)),
    Job("Day-ahead auction", "day_ahead.auction", "day_ahead.auction_by_hand", _PRICES, ".2%", _between(0.884, 1)),
    Job(
        "Hourly battery, by `advise`",
        "day_ahead.advised",
        "day_ahead.hourly_by_hand",
        _PRICES,
        ".1%",
        _between(0.72, 1),
    ),
    Job("Folsom, daily", "folsom.ours", "folsom.by_hand", "folsom", ".3f", _between(0.047, 0.187)),
)


def table(folder: Path) -> bool:
    """Print it, and say whether every answer was right."""
    print("\n| Job | Ours / by hand | Seconds | Times as long |\n" + "|---" * 4 + "|")
    fine = True
    for job in JOBS:
        given = str(folder / job.given) if isinstance(job.given, str) else job.given
        if isinstance(given, str) and not Path(given).exists():
            print(f"{job.name} is skipped: {given} does not exist. Name its folder with --data.", file=sys.stderr)
            continue
        ours = measure(job.ours, given, repeats=1, warm="advise" not in job.name)
        other, right = measure(job.by_hand, given, repeats=3), job.right(*ours.answer)
        error = f" ± {ours.answer[1]:.0f}" if job.ours == "gas.ours" else ""
        scores = f"{ours.answer[0]:{job.form}}{error} / {other.answer[0]:{job.form}}"
        print(
            f"| {job.name} | {scores}{'' if right else ', WRONG'} "
            f"| {ours.median:.3g} / {other.median:.3g} | {ours.median / other.median:.3g} |",
            flush=True,
        )
        fine &= right
    return fine
