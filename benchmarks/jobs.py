"""Real jobs: socfw on default options, beside a programme that was written by hand for each."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .harness import measure

_SLOWEST = 3.0  # times the hand-written programme's time
_PRICES = "prices/smard-hourly.csv"


class Job(NamedTuple):
    """`given` is the path of its data within the folder, or else the argument of both sides."""

    name: str
    ours: str
    by_hand: str
    given: Any
    form: str
    target: str
    meets: Callable[[float], bool]
    timed: bool = True


JOBS = (
    Job("Gas, one factor", "gas.ours", "gas.by_hand", 1, ",.0f", "77,263 ± 0.1%", lambda v: abs(v / 77263 - 1) <= 1e-3),
    Job(
        "Gas, three factors", "gas.ours", "gas.by_hand", 3, ",.0f", "78,200 ± 1%", lambda v: abs(v / 78200 - 1) <= 0.01
    ),
    Job("Microgrid", "microgrid.ours", "microgrid.by_hand", "microgrid", ".3f", "0.89", lambda v: v >= 0.89),
    Job(
        "Restaurant",
        "restaurant.ours",
        "restaurant.by_hand",
        "restaurant/demand.csv",
        ",.0f",
        "15,600",
        lambda v: v <= 15600,
    ),
    Job(
        "Day-ahead auction",
        "day_ahead.auction",
        "day_ahead.auction_by_hand",
        _PRICES,
        ".1%",
        "92%",
        lambda v: v >= 0.92,
    ),
    Job(
        "Hourly battery, by `advise`",
        "day_ahead.advised",
        "day_ahead.hourly_by_hand",
        _PRICES,
        ".1%",
        "88%",
        lambda v: v >= 0.88,
        False,
    ),
    Job("Folsom, daily", "folsom.ours", "folsom.by_hand", "folsom", ".3f", "0.15", lambda v: v <= 0.15),
)


def table(folder: Path) -> bool:
    """Print it, and say whether every target was met."""
    print("\n| Job | Ours / by hand | Target | Seconds | Times as long, against 3 |\n" + "|---" * 5 + "|")
    fine = True
    for job in JOBS:
        given = str(folder / job.given) if isinstance(job.given, str) else job.given
        if isinstance(given, str) and not Path(given).exists():
            print(f"{job.name} is skipped: {given} does not exist. Name its folder with --data.", file=sys.stderr)
            continue
        ours, other = measure(job.ours, given, repeats=1, warm=job.timed), measure(job.by_hand, given, repeats=3)
        good, ratio = job.meets(ours.answer[0]), ours.median / other.median
        quick = ratio <= _SLOWEST or not job.timed
        print(
            f"| {job.name} | {ours.answer[0]:{job.form}} / {other.answer[0]:{job.form}} "
            f"| {job.target}, {'met' if good else 'MISSED'} | {ours.median:.3g} / {other.median:.3g} "
            + (f"| {ratio:.3g}, {'met' if quick else 'MISSED'} |" if job.timed else "| - |"),
            flush=True,
        )
        fine &= good and quick
    return fine
