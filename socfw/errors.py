"""Errors, warnings and the argument checks that raise them."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

_WRITE_IT = "socfw.write_stage(path, error) writes it as an LP file."


class SocfwError(Exception):
    """Any error that a user can cause. The message names the thing and the remedy.

    Example:
        >>> import socfw
        >>> try:
        ...     socfw.Finite(0)
        ... except socfw.SocfwError as error:
        ...     print(error)
        The number of stages must be a whole number of at least 1, not 0.
    """

    #: Where it arose at one stage: what `write_stage` needs to write that.
    stage: Any = None

    def about(self, stage: Any) -> Self:
        """The same error, with its `stage`."""
        self.stage = stage
        if stage is not None and _WRITE_IT not in str(self):
            self.args = (f"{self} {_WRITE_IT}",)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args, {name: value for name, value in vars(self).items() if name != "stage"}


class UnsupportedError(SocfwError):
    """A solver or evaluator cannot soundly take this problem.

    Example:
        >>> import problems, socfw
        >>> try:
        ...     socfw.solve(problems.Hydrothermal(), [20, 60], socfw.SDP(), problems.ROSPClosedForm())
        ... except socfw.UnsupportedError as error:
        ...     print(error)
        The closed form is for problems.ROSP as it stands. Use socfw.Grid.
    """


class InfeasibleError(SocfwError):
    """A stage has no feasible decision, or a policy chose one that is not.

    Example:
        >>> import problems, socfw
        >>> class Hoard(socfw.Policy):
        ...     def decide(self, s):
        ...         return {"keep": 1.0}
        >>> try:
        ...     Hoard(problems.ROSP())(stock=0.5, price=1.0)
        ... except socfw.InfeasibleError as error:
        ...     print(str(error).split(": ")[1])
        the control 'keep' is 1, but must be within its bounds [0, 0.5].
    """


class SocfwWarning(UserWarning):
    """A result came back, but something about it needs attention.

    Example:
        >>> import warnings, problems, socfw
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", socfw.SocfwWarning)  # stop at the first
        ...     solution = socfw.solve(problems.ROSP(), [0.4, 0.7, 1.1, 2.6])
        >>> round(solution.objective, 2)
        1.53
    """


_collector: ContextVar[dict[str, str] | None] = ContextVar("collector", default=None)


def warn(kind: str, message: str) -> None:
    """Warn at the user's line, or hand the message to an enclosing `collect_warnings`."""
    sink = _collector.get()
    if sink is not None:
        sink.setdefault(kind, message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("socfw.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SocfwWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[dict[str, str]]:
    """Gather the first warning of each kind. Unlike `warnings.catch_warnings`, safe in threads."""
    sink: dict[str, str] = {}
    token = _collector.set(sink)
    try:
        yield sink
    finally:
        _collector.reset(token)


@contextmanager
def warning_once() -> Iterator[None]:
    """Hold warnings back, then give the first of each kind."""
    with collect_warnings() as notes:
        yield
    for kind, message in notes.items():
        warn(kind, message)


def suggest(name: object, known: Iterable[str]) -> str:
    """The tail of an unknown-name message."""
    names = list(known)
    swapped = [other for other in names if sorted(other) == sorted(str(name))]  # difflib takes a swap for two mistakes
    close = difflib.get_close_matches(str(name), swapped, n=1) or difflib.get_close_matches(str(name), names, n=1)
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Known names: {listed or 'none'}."


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """An integer in [least, most]. `name` is what the error calls it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SocfwError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise SocfwError(f"{name} is {int(value):,}, above the limit of {most:,}. Ask for fewer.")
    return int(value)


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf, *, above: bool = False) -> float:
    """A finite number in [least, most], or in (least, most] with `above`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or not least <= value <= most or (above and value == least):
        limits = [f" {'above' if above else 'of at least'} {least:g}"] if least > -math.inf else []
        limits += [f" at most {most:g}"] if most < math.inf else []
        raise SocfwError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")
    return float(value)


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Raise unless `value` is a `kind`. `example` is one that the error suggests."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__} itself" if isinstance(value, type) else type(value).__name__
        raise SocfwError(f"{name} must be a socfw.{kind.__name__} instance, such as {example}; got {got}.")
