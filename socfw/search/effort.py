"""How thoroughly controls are searched."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from .. import timing
from ..arrays import Array
from ..errors import SocfwError

MOST_INTEGERS = 100_000
EVALUATIONS_PER_SECOND = 40e6  # turns a budget in seconds into a count, which every machine reads alike
_limit: ContextVar[tuple[float, Callable[[], bool]] | None] = ContextVar("limit", default=None)


@contextmanager
def giving_up_after(seconds: float, when: Callable[[], bool]) -> Iterator[None]:
    """Searches that have spent this much work raise an error, if `when()` then holds."""
    token = _limit.set((seconds, when))
    try:
        yield
    finally:
        _limit.reset(token)


@dataclass(frozen=True)
class Effort:
    """A non-convex control is scanned at `scan` points, or the default number, times `stretch`.

    `usual_sizes` are the controls' typical magnitudes under the policy, once known. Up to
    `most_integers` values of an integer control are enumerated. With `avoid_undefined`, a state at
    which a logarithm or a root is undefined counts as infeasible, and not as an error. `convex` says
    that the whole problem is, so that any dips in a table are slight and a short scan will do. With
    `holds_noise`, a process's unusual noise is brought back to its usual range where it leaves no decision.
    """

    scan: int | None = None
    stretch: float = 1.0
    usual_sizes: Array | None = None
    most_integers: int = MOST_INTEGERS
    avoid_undefined: bool = False
    convex: bool = False
    holds_noise: bool = False
    #: A count of evaluations so far, as a clock that reads the same on every machine.
    spent: list[int] = field(default_factory=lambda: [0], compare=False)

    def check_limit(self) -> None:
        timing.check()
        if (limit := _limit.get()) and self.spent[0] > limit[0] * EVALUATIONS_PER_SECOND and limit[1]():
            raise SocfwError(f"Grid gave way to another solver after about {limit[0]:g} s of work.")
