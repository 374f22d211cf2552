"""What the problems on a daily cycle share: a stage that is as long as a row of the history."""

import copy
from typing import Any, Self

import socfw

_ROUNDING = 1e-9


def stages_in_a_day(step: float | None) -> int:
    stages = 24 / step if step is not None and step > 0 else 24.0 if step is None else 0.0
    if stages < 1 or abs(stages - round(stages)) > _ROUNDING:
        raise socfw.SocfwError(f"step must be a number of hours that divides a day, such as 0.25; got {step!r}.")
    return round(stages)


def checked_efficiency(efficiency: float) -> float:
    if not 0 < efficiency <= 1:
        raise socfw.SocfwError(f"efficiency must be a share above 0 and at most 1, such as 0.95; got {efficiency!r}.")
    return efficiency


class Daily(socfw.Problem):
    """`step` is the hours in a stage, or None until a history tells."""

    step: float | None

    def lay_out(self) -> None:
        """Set the members that depend on `step`."""

    def at_step(self, hours: float) -> Self:
        if self.step is not None or hours == 1 or not hours < 24 or abs(24 / hours - round(24 / hours)) > _ROUNDING:
            return self
        other: Any = copy.copy(self)
        other.step, other.discount = hours, self.discount**hours
        other.lay_out()
        return other
