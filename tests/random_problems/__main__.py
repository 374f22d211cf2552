"""Judge many seeds. The exit status is 1 if an answer is silently wrong, or a share falls short."""

import argparse
import itertools
import math
import signal
import sys
from collections import Counter

from joblib import Parallel, delayed

import socfw
from socfw.cli.specs import SOLVERS

from .cases import FAMILIES, case, family_of
from .judging import Verdict, judge

#: The least shares of problems that need no warning, and of answers whose `error` covers the true error.
QUIET, COVERED = 0.95, 0.99
FAULTS = ("wrong", "warned", "refused", "crashed", "uncovered", "slow")


class OutOfTime(BaseException):
    """Not an Exception, so that no solver's fallback can swallow it."""


def give_up(*_):
    raise OutOfTime


def judge_in_time(seed, options):
    """A solve that is cut off counts as refused. Compiled code is cut off only when it returns."""
    solver = getattr(socfw, SOLVERS[options.solver])() if options.solver else None
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, options.limit)
    try:
        return judge(seed, solver, plain=options.plain)
    except OutOfTime:
        given = case(seed, plain=options.plain)
        about = seed, given.family, str(given.disguise)
        return Verdict(*about, ("refused", "slow"), "none", None, given.truth, math.nan, options.limit, "Out of time.")
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def tabulate(verdicts, field):
    print(f"\n{field:18}" + "".join(f"{title:>10}" for title in ("cases", *FAULTS, "seconds")))
    for name in sorted({getattr(verdict, field) for verdict in verdicts}):
        group = [verdict for verdict in verdicts if getattr(verdict, field) == name]
        counts = Counter(fault for verdict in group for fault in verdict.faults)
        row = len(group), *(counts[fault] for fault in FAULTS), round(sum(verdict.seconds for verdict in group))
        print(f"{name:18}" + "".join(f"{number:10}" for number in row))


def summarise(verdicts):
    """Print the totals, and say whether they meet the targets. A refusal counts as a warning."""
    counts, total = Counter(fault for verdict in verdicts for fault in verdict.faults), len(verdicts)
    answers = [verdict for verdict in verdicts if verdict.objective is not None]
    quiet = (total - counts["warned"] - counts["refused"] - counts["crashed"]) / total
    covered = (len(answers) - counts["uncovered"]) / len(answers) if answers else 1.0
    print(f"\nSilently wrong: {counts['wrong'] / total:.1%} of {total} problems (target: none)")
    print(f"No warning or refusal: {quiet:.1%} (target: {QUIET:.0%})")
    print(f"Covered by error: {covered:.1%} of {len(answers)} answers (target: {COVERED:.0%})")
    if infinite := sum(math.isinf(verdict.error) for verdict in answers):
        print(f"{infinite} answers are covered only because their error is infinite.")
    tabulate(verdicts, "solver")
    tabulate(verdicts, "family")
    return not counts["wrong"] and quiet >= QUIET and covered >= COVERED


def main():
    parser = argparse.ArgumentParser(prog="python -m random_problems", description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="how many problems")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--family", choices=FAMILIES, help="take only this family's seeds")
    parser.add_argument("--seeds", type=lambda text: [int(seed) for seed in text.split(",")], help="as 1,2,3")
    parser.add_argument("--solver", choices=SOLVERS, help="in place of the default")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument("--plain", action="store_true", help="leave the disguises off")
    parser.add_argument(
        "--limit", type=int, default=120, help="processor seconds before a solve is cut off, or 0 for never"
    )
    options = parser.parse_args()
    if options.count < 1 or min(options.seeds or [options.start]) < 0:
        parser.error("--count must be positive, and seeds must not be negative")
    wanted = (seed for seed in itertools.count(options.start) if options.family in (None, family_of(seed)))
    seeds = options.seeds or itertools.islice(wanted, options.count)
    verdicts = []
    for verdict in Parallel(options.jobs, return_as="generator")(delayed(judge_in_time)(s, options) for s in seeds):
        verdicts.append(verdict)
        if verdict.faults or options.seeds:
            print(verdict, flush=True)
    return 0 if summarise(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
