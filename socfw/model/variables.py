"""States and controls, and their place in flat arrays."""

from __future__ import annotations  # so that help() shows ArrayLike by name, and not its whole union

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import SocfwError, suggest, whole

# None, alone or as an entry, is no bound.
Bound: TypeAlias = ArrayLike | Sequence[Any] | None
IDLE, NO_STATE = "no control", "no state"
HIDDEN = {IDLE: 0.0, NO_STATE: 0.0}  # the columns that stand in where a problem has none
_MOST_DESCRIBED = 8  # variables in one message


@dataclass(frozen=True, eq=False)
class Control:
    """A decision within [lower, upper]. None is no bound; arrays make it a vector.

    Attributes:
        lower: The least value. None is no bound; an array makes a vector.
        upper: The greatest value, likewise.
        integer: Whether it takes whole values only; for a vector, one flag or one for each entry.
        nodes: The nodes at which it exists. At any other it is 0. By default, all. On a `Lattice`, give their numbers.
        before_noise: Whether it is chosen before the stage's noise is seen, and so is the same for every noise.

    Example:
        >>> import socfw
        >>> socfw.Control(0, [4, None]).upper  # two entries, the second with no upper bound
        [4, None]
    """

    lower: Bound = None
    upper: Bound = None
    _: KW_ONLY
    integer: ArrayLike = False
    nodes: Collection[int] | None = field(default=None, repr=False)
    before_noise: bool = field(default=False, repr=False)


@dataclass(frozen=True, eq=False)
class State:
    """A quantity carried between stages. Its bounds constrain the next state.

    Attributes:
        lower: The least value. None is no bound; an array makes a vector.
        upper: The greatest value, likewise.
        initial: The value at the first stage. It is required.
        integer: Whether it takes whole values only; for a vector, one flag or one for each entry.

    Example:
        >>> import socfw
        >>> socfw.State(0, 10, initial=5, integer=True).initial
        5
    """

    lower: Bound = None
    upper: Bound = None
    _: KW_ONLY
    initial: ArrayLike | None = None
    integer: ArrayLike = False


class _Fields(NamedTuple):
    """One variable's declaration, as arrays of its shape."""

    lower: Array
    upper: Array
    initial: Array
    integer: Array


class Layout:
    """Named scalars and vectors laid side by side in the columns of one array."""

    def __init__(self, kind: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.kind, self.shapes = kind, dict(shapes)
        self.slices: dict[str, slice] = {}
        self.labels: list[str] = []
        for name, shape in shapes.items():
            start = len(self.labels)
            self.labels += [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]
            self.slices[name] = slice(start, len(self.labels))
        self.size = len(self.labels)
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.integer = np.zeros(self.size, dtype=bool)
        self.initial = np.zeros(self.size)
        #: The controls that are chosen before the noise.
        self.early = np.zeros(self.size, dtype=bool)
        #: By column, for a control that exists only at some nodes: those, and its bounds there.
        self.part_time: dict[int, tuple[frozenset[int], float, float]] = {}

    @classmethod
    def idle(cls) -> Layout:
        """The controls of a problem that has none: one column that is always 0, and that no result shows."""
        return cls.declare(Control, {IDLE: Control(0, 0)})

    @classmethod
    def stateless(cls) -> Layout:
        """The states of a problem that has none, likewise."""
        return cls.declare(State, {NO_STATE: State(0, 0, initial=0)})

    @classmethod
    def declare(cls, kind: type, variables: Any) -> Layout:
        """Check a problem's `states` or `controls`."""
        word = kind.__name__.lower()
        if not isinstance(variables, Mapping) or not variables:
            raise SocfwError(f"The problem needs `{word}s`: a dict such as {{'x': {kind.__name__}(0, 1)}}.")
        fields = {name: _fields(kind, f"{word} {name!r}", variable) for name, variable in variables.items()}
        layout = cls(word, {name: parts.lower.shape for name, parts in fields.items()})
        flat = _Fields(*(np.concatenate([part.ravel() for part in column]) for column in zip(*fields.values())))
        layout.lower, layout.upper, layout.initial = flat.lower, flat.upper, flat.initial
        layout.integer = flat.integer != 0
        for name, variable in variables.items():
            if not isinstance(early := getattr(variable, "before_noise", False), bool | np.bool_):
                raise SocfwError(f"before_noise must be True or False for {name!r}, not {early!r}.")
            layout.early[layout.slices[name]] = early
            if (nodes := getattr(variable, "nodes", None)) is not None:
                if not isinstance(nodes, Collection):
                    raise SocfwError(f"The nodes of {name!r} must be a list, such as [0]; got {nodes!r}.")
                nodes, part = frozenset(whole(f"A node of {name!r}", node, 0) for node in nodes), layout.slices[name]
                layout.part_time |= {k: (nodes, layout.lower[k], layout.upper[k]) for k in range(part.start, part.stop)}
                layout.lower[part], layout.upper[part] = layout.lower[part].clip(max=0), layout.upper[part].clip(min=0)
        return layout

    def unpack(self, flat: Array) -> dict[str, Any]:
        """By name, from an array whose last axis is this layout."""
        batch = flat.shape[:-1]
        return {
            n: flat[..., part].reshape(batch + self.shapes[n])[()] for n, part in self.slices.items() if n not in HIDDEN
        }

    def numbers(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """This layout's entries of `values`, as arrays that end in the variable's own shape."""
        found, values = {}, {**HIDDEN, **values}
        for name, shape in self.shapes.items():
            if name not in values:
                raise SocfwError(f"No value was given for the {self.kind} {name!r}.")
            try:
                array = np.asarray(values[name], dtype=float)
                found[name] = np.broadcast_to(array, array.shape[: max(0, array.ndim - len(shape))] + shape)
            except (TypeError, ValueError):
                raise SocfwError(
                    f"The {self.kind} {name!r} takes {f'vectors of shape {shape}' if shape else 'numbers'}, "
                    f"not {values[name]!r}."
                ) from None
        return found

    def pack(self, values: Mapping[str, Any], batch: tuple[int, ...]) -> Array:
        """One row for each point of the batch."""
        flat = np.empty((math.prod(batch), self.size))
        if not any(self.shapes.values()) and all(_is_column(values.get(name), batch) for name in self.shapes):
            for k, name in enumerate(self.shapes):  # a backtest asks a rule thousands of times
                flat[:, k] = values[name]
            return flat
        for name, array in self.numbers(values).items():
            try:
                array = np.broadcast_to(array, batch + self.shapes[name])
            except ValueError:
                raise SocfwError(
                    f"The {self.kind} {name!r} has shape {array.shape}; expected {batch + self.shapes[name]}."
                ) from None
            flat[:, self.slices[name]] = array.reshape(flat[:, self.slices[name]].shape)
        return flat

    def per_label(self, option: str, given: Mapping[str, Any]) -> list[Any]:
        """Spread an option given by name, or by label as "x[0]", over the columns."""
        for key in given:
            if key not in self.shapes and key not in self.labels:
                raise SocfwError(f"{option} names no {self.kind} {key!r}. {suggest(key, self.shapes)}")
        return [given.get(label, given.get(name)) for name, part in self.slices.items() for label in self.labels[part]]

    def describe(self, row: Array) -> str:
        shown = [f"{label}={value:.6g}" for label, value in zip(self.labels[:_MOST_DESCRIBED], row)]
        if self.size > _MOST_DESCRIBED:
            shown.append("...")
        return ", ".join(shown)


def _is_column(value: Any, batch: tuple[int, ...]) -> bool:
    return type(value) is np.ndarray and value.dtype == float and value.shape == batch and len(batch) == 1


def _fields(kind: type, title: str, variable: Any) -> _Fields:
    if not isinstance(variable, kind):
        raise SocfwError(f"The {title} must be a socfw.{kind.__name__}, not {variable!r}.")
    spec: Any = variable
    initial = getattr(spec, "initial", 0.0)
    if initial is None:
        raise SocfwError(f"The {title} has no initial value. Give one: State(..., initial=...).")
    try:
        parts = [np.array(p, dtype=object) for p in (spec.lower, spec.upper, initial, spec.integer)]
        for part, default in zip(parts, (-np.inf, np.inf)):
            part[np.equal(part, np.array(None))] = default
        lower, upper, start, integer = np.broadcast_arrays(*(part.astype(float) for part in parts))
    except (TypeError, ValueError):
        raise SocfwError(f"The {title} needs numbers, or arrays of one shape; got {variable!r}.") from None
    if not lower.size or np.isnan(lower).any() or np.isnan(upper).any() or not np.isfinite(start).all():
        raise SocfwError(f"The {title} is empty, or has NaN in its bounds or initial value: {variable!r}.")
    if (np.where(integer, np.ceil(lower), lower) > upper).any():
        raise SocfwError(f"The {title} has no value between its bounds {lower} and {upper}.")
    if kind is State and ((start < lower) | (start > upper) | ((integer != 0) & (start % 1 != 0))).any():
        raise SocfwError(
            f"The {title} has the initial value {start}, which must be "
            f"{'an integer ' if integer.any() else ''}within its bounds [{lower}, {upper}]."
        )
    return _Fields(lower, upper, start, integer)
