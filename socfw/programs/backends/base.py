"""What the engine needs of a back end, and the words for a basis."""

from typing import Protocol

from ..program import Outcome, Program

# A column's or a row's side in a basis. A limit's code is its direction, and `FREE` is nonbasic at zero.
BASIC, AT_LOWER, AT_UPPER, FREE = 0, -1, 1, 2


class Backend(Protocol):
    """A solver of continuous programs. To add one, write such a class and list it in `continuous.BACKENDS`.

    Programs arrive scaled and answers are checked afterwards, so a back end only translates.
    """

    #: Whether it is an interior-point method, whose answers are never exact and are checked less tightly.
    interior: bool

    def suits(self, program: Program) -> bool:
        """Whether to try it on this program. Interior-point methods are also a linear program's last resort."""

    def limit_time(self, seconds: float) -> None:
        """Give the next solve this long, after which its status is `OUT_OF_TIME`."""

    def solve(self, program: Program, *, cold: bool = False) -> Outcome:
        """The status and, if "optimal", the point and the rows' prices; with cones, the reduced costs too.

        With `cold`, the answer must not depend on what was solved before.
        """
