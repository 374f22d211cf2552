"""The class that users subclass."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from ..errors import SocfwError, suggest
from .horizon import Stationary


class UnknownName(SocfwError, AttributeError):
    pass


class Values:
    """The `s` that a method receives: variables as attributes, or as `s["name"]`, and `s.node`."""

    def __init__(self, reader: str, node: int, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values, node=node, _reader=reader)

    def __getattr__(self, name: str) -> Any:
        known = [key for key in self.__dict__ if key != "_reader"]
        reader = self.__dict__.get("_reader")
        raise UnknownName(f"{reader}() reads s.{name}, which it is not given. {suggest(name, known)}")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class IncompleteClass(SocfwError, TypeError):
    pass


def parameters(part: Any) -> dict[str, Any]:
    """The constructor's arguments, for each that is kept in an attribute of the same name."""
    names = list(inspect.signature(type(part).__init__).parameters)[1:]
    return {name: getattr(part, name) for name in names if hasattr(part, name)}


class Interface(ABC):  # noqa: B024
    """An abstract class whose missing methods are a `SocfwError`."""

    def __new__(cls, *args: Any, **options: Any) -> Self:
        if missing := sorted(cls.__abstractmethods__):
            raise IncompleteClass(f"{cls.__name__} is abstract: define {' and '.join(missing)} in it.")
        if (args or options) and cls.__init__ is object.__init__:
            raise IncompleteClass(f"{cls.__name__}() takes no arguments: give it an __init__.")
        return super().__new__(cls)

    def __repr__(self) -> str:
        """As it would be typed. A problem shows every parameter; the rest, those that were changed."""
        signature, parts = inspect.signature(type(self).__init__).parameters, []
        for name, value in parameters(self).items():
            text = getattr(value, "__name__", "") if callable(value) else ""
            text = text or " ".join(repr(value).split())
            text = text if len(text) <= 120 else text[:117] + "..."
            usual = signature.get(name)
            if usual and usual.default is usual.empty and usual.kind is usual.POSITIONAL_OR_KEYWORD:
                parts.append(text)
            elif value is not None and (isinstance(self, Problem) or not usual or text != repr(usual.default)):
                parts.append(f"{name}={text}")
        return f"{type(self).__name__}({', '.join(parts)})"


class Problem(Interface):
    """A sequential decision. Each stage sees the state, then the noise, then chooses the controls.

    Set `states`, `controls`, `noises` and `discount`, and if need be `sense` and `horizon`: on the
    class, in `__init__` or as properties.
    """

    sense: str = "min"
    discount: float = 1.0
    horizon: Any = Stationary()
    states: Any
    controls: Any
    noises: Any = ()

    @abstractmethod
    def transition(self, s: Any) -> Mapping[str, Any]:
        """The next value of every state."""

    @abstractmethod
    def objective(self, s: Any) -> Any:
        """This stage's cost, or its reward when `sense` is "max"."""

    def bounds(self, s: Any) -> Mapping[str, tuple[Any, Any]]:
        """Further (lower, upper) limits on controls. They may depend on the state and the noise."""
        return {}

    def constraints(self, s: Any) -> list[Any]:
        """A list of `<=`, `>=` and `==` relations."""
        return []

    def terminal(self, s: Any) -> Any:
        """The cost or reward of the state left when the horizon ends, discounted as one more stage."""
        return 0.0

    def example_data(self) -> Any:
        """The samples that the command line solves with when it is given no file."""
        return None

    def example_truth(self) -> Any:
        """The distribution that the command line compares under when it is given no file."""
        return self.example_data()

    def fit(self, history: Any) -> tuple["Problem", Any]:
        """A problem and its noise samples, from a DataFrame of observations, oldest first.

        By default the observations are the noise. Override this and `observe` where they are not.
        """
        return self, history

    def observe(self, s: Any, row: Any) -> Any:
        """The noise that one row of a history stands for, at the state in `s`."""
        return row

    def solvers(self) -> Mapping[str, Any]:
        """Solvers particular to this problem, by the name that `--solver` takes. `load` finds them here."""
        return {}

    def theorem_checks(self, data: Any, truth: Any) -> list[Any]:
        """Results particular to this problem, as `socfw.Check`s, for `verify` to add to its own."""
        return []
