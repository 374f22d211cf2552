"""Every form of noise data, brought to one interface: draw samples, or give finite atoms."""

from __future__ import annotations  # so that help() shows ArrayLike by name, and not its whole union

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import SocfwError, suggest, warn
from ..expressions.graph import uses
from ..model.model import Model
from . import jumps, quantise, tails

# How many atoms stand for a continuous distribution: by default, and at least.
CELLS, FEWEST_CELLS = 256, 16
_SUM_SLACK = 1e-8  # how far from 1 given probabilities may sum: enough for those written to nine places


def _table(title: str, values: Any) -> Array:
    try:
        table = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise SocfwError(
            f"{title} must be numbers: a list, an N x m array, a DataFrame, a socfw.Discrete or a frozen SciPy "
            f"distribution; got {str(values)[:60]!r}. socfw.read_samples reads files."
        ) from None
    if not table.ndim or not len(table):
        raise SocfwError(f"{title} must hold at least one sample, one to a row; got shape {table.shape}.")
    return table.reshape(len(table), -1)


def _is_frame(values: Any) -> bool:
    return "pandas" in sys.modules and isinstance(values, sys.modules["pandas"].DataFrame)


class Discrete:
    """A distribution with finitely many outcomes.

    Args:
        values: A list, an N x m array with one outcome to a row, or a DataFrame or dict of columns by noise name.
        probabilities: One for each outcome, summing to 1. By default they are equal.

    Attributes:
        values: The outcomes, N x m.
        probabilities: Their N probabilities.
        names (list[str] | None): The columns' names, if they have any.

    Example:
        >>> import socfw
        >>> socfw.Discrete([0, 10], [0.75, 0.25]).mean.tolist()
        [2.5]
    """

    #: True for the placeholder of a node that has no noise.
    absent: bool = False
    #: For a product of independent noises, each one's own outcomes and probabilities.
    factors: list[tuple[Array, Array]] | None = None
    #: True only for a multivariate distribution of SciPy's.
    joint = False
    values: Array
    probabilities: Array

    def __init__(self, values: ArrayLike | Mapping[Any, ArrayLike], probabilities: ArrayLike | None = None) -> None:
        self.names: list[str] | None = None
        if _is_frame(values) or isinstance(values, Mapping):
            by_name = cast(Mapping[Any, ArrayLike], values)
            self.names = [str(name) for name in by_name]
            columns = [_table(f"The column {name!r}", by_name[name]) for name in by_name]
            if len({column.shape for column in columns}) != 1 or columns[0].shape[1] != 1:
                raise SocfwError(f"The columns {self.names} must be lists of one length.")
            values = np.hstack(columns)
        self.values = _table("The data", values)
        if not np.isfinite(self.values).all():
            row, k = np.argwhere(~np.isfinite(self.values))[0]
            column = f" for {self.names[k]!r}" if self.names else ""
            raise SocfwError(f"Sample {row} is NaN or infinite{column}. Drop or fill it.")
        count = len(self.values)
        self.probabilities = np.full(count, 1 / count)
        if probabilities is not None:
            given = _table("The probabilities", probabilities)
            if given.shape != (count, 1):
                raise SocfwError(f"There are {count} values but {given.size} probabilities.")
            if not (given >= 0).all():
                raise SocfwError("The probabilities must not be negative or NaN.")
            if abs(given.sum() - 1) > _SUM_SLACK:
                raise SocfwError(f"The probabilities sum to {given.sum():.10g}, not 1. Divide by their sum.")
            self.probabilities = given[:, 0] / given.sum()

    @property
    def mean(self) -> Array:
        """The mean of each column."""
        if self.factors:
            return np.array([values @ chances for values, chances in self.factors])
        return self.probabilities @ self.values

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """`count` independent draws from `rng`, one to a row."""
        return self.values[rng.choice(len(self.values), size=count, p=self.probabilities)]

    def discrete(self, cells: int = CELLS) -> Discrete:
        """Itself. A continuous distribution answers the same call with about `cells` atoms."""
        return self

    @cached_property
    def merged(self) -> Discrete:
        """The same distribution without repeated or impossible outcomes, in ascending order."""
        if not self.values.shape[1]:
            return self
        kept = self.probabilities > 0
        values, chances = self.values[kept], self.probabilities[kept]
        order = np.lexsort(values.T[::-1])
        values = values[order]
        firsts = np.flatnonzero(np.r_[True, (values[1:] != values[:-1]).any(axis=1)])
        return self.like(values[firsts], np.add.reduceat(chances[order], firsts))

    def like(self, values: Array, probabilities: Array | None = None) -> Discrete:
        """Other outcomes of the same noises."""
        other = Discrete(values, probabilities)
        other.names = self.names
        return other

    def renamed(self, names: list[str]) -> Discrete:
        """The same outcomes, as other noises. The probabilities are not scaled again, which could round them."""
        other = self.like(self.values)
        other.names, other.probabilities, other.factors = names, self.probabilities, self.factors
        return other

    def __repr__(self) -> str:
        return f"Discrete({self.values.squeeze().tolist()}, {self.probabilities.tolist()})"


class PerNode:
    """Different data for each node of the horizon, in order. None suits a node that reads no noise.

    Args:
        data: One data set for each node, in any form that data may take.

    Example:
        >>> import socfw
        >>> data = socfw.PerNode([None, [1, 2], socfw.Discrete([3, 5], [0.9, 0.1])])
        >>> len(data), data[1]
        (3, [1, 2])
    """

    def __init__(self, data: Iterable[Any]) -> None:
        if not np.iterable(data) or isinstance(data, str | Mapping):
            raise SocfwError("PerNode takes a list with one data set for each node.")
        self.data = list(data)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, node: int) -> Any:
        return self.data[node]

    def __repr__(self) -> str:
        return f"PerNode({len(self)} nodes)"


def _is_scalar(distribution: Any) -> bool:
    return hasattr(distribution, "ppf") or hasattr(distribution, "icdf")


def _draw(distribution: Any, count: int, rng: np.random.Generator) -> Array:
    if not hasattr(distribution, "rvs"):
        draws = distribution.sample(count, rng=rng)
    elif hasattr(distribution, "xk"):  # listed outcomes need not be whole
        draws = rng.choice(distribution.xk, count, p=distribution.pk)
    elif hasattr(distribution, "pmf") and _is_scalar(distribution):
        # SciPy casts the draws of a count to integers, whatever its loc.
        base, shift = tails.unshifted(distribution)
        draws = shift + base.rvs(size=count, random_state=rng)
    else:
        draws = distribution.rvs(size=count, random_state=rng)
    return np.reshape(draws, (count, -1)).astype(float)


class Parametric:
    """Independent SciPy distributions side by side, or one multivariate distribution."""

    def __init__(self, parts: Sequence[Any], names: list[str]) -> None:
        self.parts, self.names = list(parts), names
        #: From a part's number, its quantiles and about how many to find, the values at which the problem jumps.
        self.jumps: Callable[..., Array] | None = None
        self.joint = not all(map(_is_scalar, parts))
        self._atoms: dict[int, Discrete] = {}
        self._marginals: dict[int, list[tuple[Array, Array]]] = {}
        try:
            with np.errstate(all="ignore"):
                trial = self.sample(2, np.random.default_rng(0))
        except (TypeError, ValueError) as error:
            raise SocfwError(
                f"The distribution cannot be sampled ({error}). Give it valid parameters, as in "
                "scipy.stats.expon(scale=2)."
            ) from error
        if trial.shape[1] != len(names) or np.isnan(trial).any():
            raise SocfwError(
                f"The distribution gives {trial.shape[1]} value(s), or NaN; the noises are {names}. "
                "For independent noises give a dict of distributions by name."
            )
        self._means = []
        for k, part in enumerate(parts):
            title = repr(names[k]) if len(parts) == len(names) else str(names)
            if _is_scalar(part):
                self._means.append(tails.checked_mean(part, title))
            else:
                tails.check_joint_mean(part, title)

    def renamed(self, names: list[str]) -> Parametric:
        return Parametric(self.parts, names)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return np.hstack([_draw(part, count, rng) for part in self.parts])

    def _cells_each(self, cells: int) -> int:
        """For each independent noise. Eight unless `cells` is very small, and more while their product is allowed."""
        count = len(self.parts)
        if count == 1:
            return max(8, cells)
        grown = min(round(8 * (cells / CELLS) ** (1 / count)), int(quantise.MOST_ATOMS ** (1 / count)))
        return max(8 if cells > FEWEST_CELLS else 5, grown, round((2 * cells) ** (1 / count)))

    def marginals(self, cells: int) -> list[tuple[Array, Array]]:
        """Each independent part's own atoms and probabilities."""
        if cells not in self._marginals:
            self._marginals[cells] = [
                quantise.scalar(part, cells, mean, self.jumps and partial(self.jumps, k, count=cells // 2))
                for k, (part, mean) in enumerate(zip(self.parts, self._means))
            ]
        return self._marginals[cells]

    @property
    def counts_only(self) -> bool:
        """Whether each part has all its outcomes as atoms."""
        parts = (
            [] if self.joint or not all(map(tails.is_discrete, self.parts)) else self.marginals(self._cells_each(CELLS))
        )
        return bool(parts) and all(len(a[0]) == len(b[0]) for a, b in zip(parts, self.marginals(4 * CELLS)))

    def discrete(self, cells: int = CELLS) -> Discrete:
        """About `cells` atoms with the exact mean."""
        if cells not in self._atoms:
            if self.joint:
                rng, chances = np.random.default_rng(0), None
                values = np.hstack([quantise.joint(part, _draw(part, cells, rng)) for part in self.parts])
            else:
                values, chances = quantise.product(factors := self.marginals(self._cells_each(cells)), cells)
            self._atoms[cells] = Discrete(values, chances)
            self._atoms[cells].factors = None if self.joint or len(factors) < 2 else factors
            self._atoms[cells].names = self.names
        if self.joint:
            warn("sampled", f"A multivariate distribution was replaced by {cells} samples with its moments.")
        return self._atoms[cells]


Distribution = Discrete | Parametric


def _is_scipy(data: Any) -> bool:
    return hasattr(data, "rvs") or hasattr(data, "icdf")


def _is_part(data: Any) -> bool:
    """Whether it can be one of several independent noises."""
    return _is_scipy(data) or (isinstance(data, Discrete) and data.values.shape[1] == 1)


def _as_scipy(part: Any) -> Any:
    from scipy import stats

    return (
        stats.rv_discrete(values=(part.merged.values[:, 0], part.merged.probabilities))
        if isinstance(part, Discrete)
        else part
    )


def bind(data: Any, names: list[str]) -> Distribution:
    """One node's data, with its columns in the order of `names`."""
    if isinstance(data, Parametric):
        return data
    if isinstance(data, type) and hasattr(data, "innovation"):
        raise SocfwError(f"{data.__name__} is a class. Make one and fit it: {data.__name__}(...).fit(history).")
    if isinstance(data, Mapping) and any(hasattr(part, "innovation") for part in data.values()):
        raise SocfwError("A process serves all the noises at once. Fit one to a history with a column for each.")
    if hasattr(data, "innovation"):
        raise SocfwError(f"{data!r} is a process, which cannot be used here. Give samples or a distribution.")
    if _is_scipy(data):
        return Parametric([data], names)
    if isinstance(data, list | tuple) and data and all(map(_is_part, data)):
        return Parametric([_as_scipy(part) for part in data], names)
    if isinstance(data, Mapping):
        data = _by_label(data, names)
    if _is_frame(data) or isinstance(data, Mapping):
        columns = {key: data[key] for key in match_columns(list(data), names)}
        if all(map(_is_part, columns.values())):
            return Parametric([_as_scipy(part) for part in columns.values()], names)
        data = dict(zip(names, columns.values()))
    elif not isinstance(data, Discrete):
        table = _table("The data", data)
        data = dict(zip(names, table.T)) if table.shape[1] == len(names) else table
    given = data if isinstance(data, Discrete) else Discrete(data)
    if given.names == names:
        return given
    values = given.values
    if given.names:
        values = values[:, [given.names.index(key) for key in match_columns(given.names, names)]]
    if values.shape[1] != len(names):
        raise SocfwError(
            f"The data has shape {values.shape}, but the noises are {names}: it needs {len(names)} column(s), "
            "with one sample to a row."
        )
    bound = Discrete(values, given.probabilities)
    bound.names = names
    return bound


def _by_label(data: Mapping[Any, Any], labels: list[str]) -> Mapping[Any, Any]:
    """The samples of a vector or a matrix, given under its name, as a column for each entry."""
    columns: dict[Any, Any] = {}
    for name, samples in data.items():
        own = [label for label in labels if label.startswith(f"{name}[")]
        if own and len(labels) > 1 and not _is_scipy(samples):
            table = _table(f"The samples of {name!r}", samples)
            if table.shape[1] != len(own):
                raise SocfwError(f"Each sample of {name!r} must have {len(own)} values; these have {table.shape[1]}.")
            columns |= dict(zip(own, table.T))
        else:
            columns[name] = samples
    return columns


def match_columns(columns: list[Any], names: list[str]) -> list[Any]:
    """The column for each noise: by name, in any case, or the only column for the only noise."""
    if len(columns) == len(names) == 1:
        return columns
    lookup = {str(c).strip().casefold(): c for c in columns} | {c: c for c in columns}
    for name in names:
        if name not in lookup and name.casefold() not in lookup:
            raise SocfwError(
                f"The data has no column for the noise {name!r}. Choose one with read_samples(columns=...) or "
                f"--column. {suggest(name, map(str, columns))}"
            )
    return [lookup[name] if name in lookup else lookup[name.casefold()] for name in names]


def bind_nodes(model: Model, data: Any) -> list[Distribution]:
    """The data of every node. Nodes that share data share one object."""
    names, size = model.noises.labels, model.graph.size
    if isinstance(data, PerNode) and len(data) != size:
        raise SocfwError(f"PerNode has {len(data)} entries, but the horizon has {size} node(s).")
    bound: dict[int, Distribution] = {}
    given = data.data if isinstance(data, PerNode) else [data] * size
    for stage, item in zip(model.stages, given):
        if item is None and any(uses(term) & stage.noise_mask for term in stage.terms):
            raise SocfwError(f"Node {stage.node} reads the noise {names}, but its data is None. Give samples.")
        if id(item) in bound:
            continue
        if item is None:
            bound[id(item)] = silent = Discrete(np.zeros((1, len(names))))
            silent.names, silent.absent = names, True
        elif not names and not (isinstance(item, Discrete) and not item.values.shape[1]):
            raise SocfwError("The problem declares no noises, so its data must be None. Set `noises` to use data.")
        else:
            bound[id(item)] = found = bind(item, names)
            if isinstance(found, Parametric) and found is not item and not found.joint:
                found.jumps = _jump_finder(model, [node for node, other in enumerate(given) if other is item], found)
    return [bound[id(item)] for item in given]


def _jump_finder(model: Model, nodes: list[int], data: Parametric) -> Callable[..., Array] | None:
    continuous = [k for k, part in enumerate(data.parts) if not tails.is_discrete(part)]
    if not any(jumps.jumping_terms(model, nodes, k) for k in continuous):
        return None
    return partial(_jumps, model, nodes, data.sample(CELLS, np.random.default_rng(0)))


def _jumps(model: Model, nodes: list[int], draws: Array, noise: int, quantiles: Array, count: int) -> Array:
    terms = jumps.jumping_terms(model, nodes, noise)
    return jumps.jumps(model, terms, noise, quantiles, draws, count) if terms else np.empty(0)


def listed_outcomes(model: Model, data: Sequence[Distribution]) -> list[Discrete]:
    """The data of a problem with `chances`, checked against those."""
    found = []
    for stage, given in zip(model.stages, data):
        if not isinstance(given, Discrete):
            raise SocfwError("With chances(), the data must list the outcomes, as [0, 1] does, and be no distribution.")
        if len(stage.chances) != len(given.values):
            raise SocfwError(
                f"chances() gives {len(stage.chances)} probabilities at node {stage.node}, but the data lists "
                f"{len(given.values)} outcome(s). Give one for each, in the data's order."
            )
        found.append(given)
    return found


def map_shared(function: Any, items: Sequence[Any]) -> list[Any]:
    """`function` of each item, called once for each distinct object."""
    results = {key: function(item) for key, item in {id(item): item for item in items}.items()}
    return [results[id(item)] for item in items]
