"""The class that users subclass, and the `s` that its methods receive."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

import numpy as np

from ..errors import SocfwError, suggest
from ..expressions.symbols import Expr, wrap
from .horizon import Graph, Lattice, Stationary
from .variables import Control, State

_SEE_THE_NEXT_STATE = ("objective", "constraints", "recorded")
_LONGEST_SHOWN = 120  # characters of one parameter in a repr

if TYPE_CHECKING:
    T = TypeVar("T")
    # An override may not narrow an argument's type, unless that type has an unknown base. With this one,
    # a user's methods may take their own subclass of `Values`.
    _Narrowable: Any

    class _member(Generic[T]):
        """A member of type T that a subclass may give on the class, in `__init__` or as a property.

        Type checkers let no read-only property override a plain attribute, and no assignment override a property.
        """

        def __init__(self, declaration: Callable[[Any], T]) -> None: ...
        def __get__(self, instance: object, owner: type | None = None) -> T: ...
        def __set__(self, instance: object, value: T) -> None: ...

else:
    _Narrowable = object


_read: ContextVar[set[str] | None] = ContextVar("read", default=None)


@contextmanager
def places_read() -> Iterator[set[str]]:
    """Collects which of `s.node`, `s.stage` and `s.regime` the problem's methods ask for."""
    found: set[str] = set()
    token = _read.set(found)
    try:
        yield found
    finally:
        _read.reset(token)


def _note_read(name: str) -> None:
    if (found := _read.get()) is not None:
        found.add(name)


class UnknownName(SocfwError, AttributeError):
    pass


class Values(_Narrowable):
    """The `s` that a method receives: variables as attributes, or as `s["name"]`, and `s.node`.

    socfw makes it. A variable holds a symbol, a number or an array, so write arithmetic that suits all three.
    For an editor to complete your variables, declare them in a subclass and annotate `s` with that. The
    subclass is only a declaration: `s` is never an instance of it, so give it no methods.

    Attributes:
        node: The node of the horizon, an ordinary `int`. On a `Lattice` there are also `stage` and `regime`.
        next: In `objective`, `constraints` and `recorded`, the next states, as `s.next.stock`.

    Example:
        >>> import socfw
        >>> class Shop(socfw.Values):
        ...     stock: float
        ...     sell: float
        >>> class Selling(socfw.Problem):
        ...     discount = 0.9
        ...     states = {"stock": socfw.State(0, 5, initial=5)}
        ...     controls = {"sell": socfw.Control(0, 5)}
        ...     def transition(self, s: Shop):
        ...         return {"stock": s.stock - s.sell}
        ...     def objective(self, s: socfw.Values):
        ...         return s.node - s["sell"]
        >>> socfw.Model(Selling()).states.labels
        ['stock']
    """

    def __init__(self, reader: str, node: int, values: Mapping[str, Any], problem: "Problem | None" = None) -> None:
        self.__dict__.update(values, node=node, _reader=reader, _reading=problem)

    @property
    def node(self) -> int:
        _note_read("node")
        return cast(int, self.__dict__["node"])

    @node.setter
    def node(self, value: int) -> None:
        self.__dict__["node"] = value

    def __getattr__(self, name: str) -> Any:
        problem, reader = self.__dict__.get("_reading"), self.__dict__.get("_reader")
        if problem is not None and name in ("stage", "regime") and isinstance(problem.horizon, Lattice):
            _note_read(name)
            return problem.horizon.places[self.__dict__["node"]][name == "regime"]
        if problem is not None and name == "next" and reader in _SEE_THE_NEXT_STATE:
            moved = problem.transition(self)
            values = {key: _as_array(value) for key, value in moved.items()}
            return Values(f"{reader}(), in s.next,", self.__dict__["node"], values)
        known = [key for key in self.__dict__ if key not in ("_reader", "_reading")]
        caller = reader if str(reader).endswith(",") else f"{reader}()"
        raise UnknownName(f"{caller} reads s.{name}, which it is not given. {suggest(name, known)}")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


def _as_array(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return value
    entries = np.array(value, dtype=object)
    return wrap(entries) if any(isinstance(entry, Expr) for entry in entries.flat) else np.array(value)


class IncompleteClass(SocfwError, TypeError):
    pass


def parameters(part: Any) -> dict[str, Any]:
    """The constructor's arguments, for each that is kept in an attribute of the same name."""
    names = list(inspect.signature(type(part).__init__).parameters)[1:]
    return {name: getattr(part, name) for name in names if hasattr(part, name)}


class Interface(ABC):  # noqa: B024
    """An abstract class whose missing methods are a `SocfwError`."""

    def __new__(cls, /, *args: Any, **options: Any) -> Self:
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
            text = text if len(text) <= _LONGEST_SHOWN else text[: _LONGEST_SHOWN - 3] + "..."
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

    Attributes:
        sense: "min", the default, or "max".
        discount: The factor applied once a stage. The default is 1.
        average: If True, the objective is the long-run mean for each stage, and values are relative to the start.
        horizon: The nodes and the moves between them. The default is `Stationary()`.
        states: Each `State` by name.
        controls: Each `Control` by name.
        noises: The noises' names, or for vectors and matrices their sizes or shapes by name.

    Example:
        >>> import socfw
        >>> class Storage(socfw.Problem):
        ...     sense, discount, noises = "max", 0.99, ("price",)
        ...     states = {"stock": socfw.State(0, 1, initial=1)}
        ...     controls = {"keep": socfw.Control(0, 1)}
        ...     def bounds(self, s):
        ...         return {"keep": (0, s.stock)}
        ...     def transition(self, s):
        ...         return {"stock": s.keep}
        ...     def objective(self, s):
        ...         return s.price * (s.stock - s.keep) - s.keep**2 / 2
        >>> round(socfw.solve(Storage(), [0.4, 0.7, 1.1, 2.6]).objective, 2)
        1.53
    """

    if TYPE_CHECKING:

        @_member
        def sense(self) -> str: ...
        @_member
        def discount(self) -> float: ...
        @_member
        def average(self) -> Any: ...
        @_member
        def horizon(self) -> Graph: ...
        @_member
        def states(self) -> Mapping[str, State]: ...
        @_member
        def controls(self) -> Mapping[str, Control]: ...
        @_member
        def noises(self) -> Sequence[str] | Mapping[str, int | tuple[int, ...]] | None: ...

    else:
        sense: str = "min"
        discount: float = 1.0
        average: bool = False
        horizon: Graph = Stationary()
        states: Mapping[str, State]
        controls: Mapping[str, Control]
        noises: Sequence[str] | Mapping[str, int | tuple[int, ...]] | None = ()

    @abstractmethod
    def transition(self, s: Values) -> Mapping[str, Any]:
        """The next value of every state.

        Args:
            s: The states, noises and controls.

        Returns:
            Each state's next value, by name.
        """

    @abstractmethod
    def objective(self, s: Values) -> Any:
        """This stage's cost, or its reward when `sense` is "max".

        Args:
            s: The states, noises and controls.

        Returns:
            One number, not discounted.
        """

    def bounds(self, s: Values) -> Mapping[str, tuple[Any, Any]]:
        """Further (lower, upper) limits on controls. They may depend on the state and the noise.

        Args:
            s: The states and noises.

        Returns:
            A pair for any control, by name. None is no limit.
        """
        return {}

    def constraints(self, s: Values) -> list[Any] | Mapping[str, Any]:
        """A list of `<=`, `>=` and `==` relations; or a dict of them by name, each of which then has a dual.

        Args:
            s: The states, noises and controls.
        """
        return []

    def chances(self, s: Values) -> Any:
        """The probability of each outcome in the data, in the data's order, where decisions or states change them.

        Args:
            s: The states, and the controls that are chosen before the noise.

        Returns:
            A list that sums to 1. By default the data's own probabilities hold.
        """
        return None

    def recorded(self, s: Values) -> Mapping[str, Any]:
        """Quantities to show beside each decision, and as columns of `simulate` and `backtest`.

        Args:
            s: The states, noises and controls.

        Returns:
            Numbers or arrays, by name.
        """
        return {}

    def terminal(self, s: Values) -> Any:
        """The cost or reward of the state left when the horizon ends, discounted as one more stage.

        Args:
            s: The states after the last stage.
        """
        return 0.0

    def example_data(self) -> Any:
        """The samples that the command line solves with when it is given no file."""
        return None

    def example_truth(self) -> Any:
        """The distribution that the command line compares under when it is given no file."""
        return self.example_data()

    def example_history(self) -> Any:
        """A simulated history, as a DataFrame indexed by date with a column for each noise; or None.

        A command that needs a history and is given no file uses it, and says that it is simulated. `socfw example`
        writes it to a file.
        """
        return None

    def fit(self, history: Any) -> tuple["Problem", Any]:
        """A problem and its noise samples, from a DataFrame of observations, oldest first.

        By default the observations are the noise. Override this and `observe` where they are not.

        Args:
            history: The observations.

        Returns:
            The problem to solve, which may be a fitted copy, and its data.
        """
        return self, history

    def observe(self, s: Values, row: Any) -> Any:
        """The noise that one row of a history stands for, at the state in `s`.

        Args:
            s: The states. Read only those that no decision moves.
            row: One observation, with a value for each column.
        """
        return row

    def at_step(self, hours: float) -> "Problem":
        """The problem for a history whose rows are so many hours apart. It is called wherever dates tell that.

        Override it if a stage's length matters, as it does for a battery whose power is in units an hour. Return a
        changed copy, which should itself stay as it is when it is asked again.

        Args:
            hours: The time step. A business day counts as 24 hours, and a month as 730.5.
        """
        return self

    def baseline_rules(self, data: Any) -> Mapping[str, Any]:
        """A planner's own rules, as `socfw.Policy`s by name. Backtests play them beside the myopic policy.

        Args:
            data: The rows that the methods are trained on, as a `Discrete` for each node.
        """
        return {}

    def solvers(self) -> Mapping[str, Any]:
        """Solvers particular to this problem, by the name that `--solver` takes. `load` finds them here."""
        return {}

    def theorem_checks(self, data: Any, truth: Any) -> list[Any]:
        """Results particular to this problem, as `socfw.Check`s, for `verify` to add to its own.

        Args:
            data: The distribution that the methods see, for each node.
            truth: The true distribution, for each node.
        """
        return []
