"""Tells whether two problems are the same by what they compute, so that it survives a rewrite of their code."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..errors import SocfwError
from ..expressions.graph import Term
from . import stored_graphs as graphs
from .model import Model
from .variables import Layout

_PROBES = 16
# Version 1 of each format had no arrays with this prefix.
ADDED = "wide_"
_EARLY = f"{ADDED}before_noise"
# Points at which a method is compared in the regions that the first few seldom visit.
_WIDE_PROBES, _STORED_PROBES = 2048, 256
# The same model, written another way, differs by rounding: this share of a value, or this much near zero.
_SAME_RELATIVE, _SAME_ABSOLUTE = 1e-10, 1e-12
# Rounding in an opaque method, as a share of its size. Its steps are hidden, so this is more than a trace is allowed.
_OPAQUE_ROUNDING = 1e-12


def _spread(layout: Layout, rng: np.random.Generator) -> Array:
    """Points across the bounds, with the corners first."""
    reach = 10 * (1 + np.abs(layout.initial))
    lower = np.where(np.isfinite(layout.lower), layout.lower, np.minimum(layout.upper, layout.initial) - reach)
    upper = np.where(np.isfinite(layout.upper), layout.upper, np.maximum(lower, layout.initial) + reach)
    shares = rng.random((_PROBES, layout.size))
    shares[:2] = [[0], [1]]
    points = lower + shares * (upper - lower)
    return np.where(layout.integer, np.clip(np.rint(points), np.ceil(lower), np.floor(upper)), points)


def _declared(model: Model) -> dict[str, Array]:
    starts, targets, chances = model.graph.edges
    found = {"sense": np.array([model.sign]), "discount": np.array([model.discount])}
    found["horizon"] = np.concatenate([starts, targets, chances, model.graph.initial])
    for layout in (model.states, model.controls):
        found[f"{layout.kind}s"] = np.array([layout.lower, layout.upper, layout.integer, layout.initial])
    names = "\n".join("\t".join(layout.labels) for layout in (model.states, model.noises, model.controls))
    # The other arrays say nothing of these two, so the discount carries them: a file without them has it as it is.
    found["discount"] = np.r_[found["discount"], [model.average, model.has_chances] * model.needs_tables]
    return found | {"names": np.frombuffer(names.encode(), dtype=np.uint8)}


def _outcomes(function: Callable[[Array], Array], points: Array, width: int) -> Array:
    """NaN at points where an opaque method fails, as beyond its table. No feasible decision reaches those."""
    try:
        return function(points)
    except SocfwError:
        if len(points) == 1:
            return np.full((1, width), np.nan)
        return np.vstack([_outcomes(function, point[None], width) for point in points])


def _computed(model: Model, node: int, points: Array) -> dict[str, Array]:
    stage, size = model.stages[node], model.states.size
    out = _outcomes(stage.outcome, points, 2 + size + len(stage.rows))
    return {
        "objective": out[:, :1],
        "terminal": out[:, 1:2],
        "transition": out[:, 2 : 2 + size],
        "constraints": out[:, 2 + size :],
        "bounds": stage.limits(points[:, : stage.first_control]),
    } | ({"chances": _where_defined(list(stage.chances), points)[0]} if stage.chances else {})


def _terms(model: Model, node: int) -> dict[str, list[Term]]:
    return {name: terms for name, terms in model.stages[node].by_method().items() if terms}


def _equalities(model: Model, node: int) -> Array:
    return np.array([equal for _, equal in model.stages[node].rows], dtype=float)


def _wide_points(model: Model, usual: Array, count: int, levels: Sequence[float] = ()) -> Array:
    """The `usual` points, with some variables moved: to any size within their bounds, or to near one of `levels`.

    A noise keeps its sign where the data has only one.
    """
    rng, layouts = np.random.default_rng(0), (model.states, model.noises, model.controls)
    lower, upper, integer, initial = (
        np.concatenate([getattr(layout, part) for layout in layouts])
        for part in ("lower", "upper", "integer", "initial")
    )
    noise = slice(model.states.size, model.states.size + model.noises.size)
    lower[noise] = np.where(usual[:, noise].min(axis=0) >= 0, 0, -np.inf)
    shape = count, usual.shape[1]
    start, other = usual[rng.integers(len(usual), size=(2, count))]
    sized = (
        np.where(rng.random(shape) < 0.5, start, 1) * 10 ** rng.uniform(-9, 9, shape) * rng.choice([-1, 1, 1], shape)
    )
    choices = [start, start + rng.random(shape) * (other - start), sized, initial + sized]
    if len(levels):
        choices += [rng.choice(levels, shape) * rng.choice([1, 1, -1, 0.999, 1.001, 2], shape)] * 2
    points = np.clip(np.choose(rng.integers(len(choices), size=shape), choices), lower, upper)
    return np.where(integer, np.clip(np.rint(points), np.ceil(lower), np.floor(upper)), points)


def _wide_record(model: Model, node: int, usual: Array) -> dict[str, Array]:
    """Each traced method's graph, which can be run anywhere later. For an opaque one, its values at many points."""
    record = {f"{ADDED}equalities_{node}": _equalities(model, node)} if model.stages[node].rows else {}
    for name, terms in _terms(model, node).items():
        if (table := graphs.to_table(terms)) is not None:
            record[f"{ADDED}graph_{name}_{node}"] = table
        else:
            points = record.setdefault(f"{ADDED}points_{node}", _wide_points(model, usual, _STORED_PROBES))
            record[f"{ADDED}values_{name}_{node}"] = _where_defined(terms, points)[0]
    return record


def _where_defined(terms: list[Term], points: Array) -> tuple[Array, Array]:
    """Values and their slack."""
    found = _outcomes(lambda some: np.hstack(graphs.values_and_slack(terms, some)), points, 2 * len(terms))
    return found[:, : len(terms)], found[:, len(terms) :]


def _unseen_rounding(points: Array, usual: Array, values: Array) -> Array:
    """An opaque method's steps are hidden. They are taken to have its usual size, scaled up with the point's."""
    typical = np.abs(usual).max(axis=0)
    growth = np.maximum(np.abs(points) / np.where(typical > 0, typical, 1), 1).max(axis=1, keepdims=True)
    return _OPAQUE_ROUNDING * growth * np.abs(values[np.isfinite(values)]).max(initial=0)


def _same_widely(model: Model, node: int, name: str, terms: list[Term], record: dict[str, Array]) -> bool:
    usual = record[f"points_{node}"]
    if (table := record.get(f"{ADDED}graph_{name}_{node}")) is not None:
        own = graphs.to_table(terms)
        if own is not None and np.array_equal(own, table):
            return True
        # A change shows near a constant that only one of the two has.
        saved = graphs.from_table(table, usual.shape[1])
        ours, theirs = graphs.constants(terms), graphs.constants(saved)
        changed, every = sorted(ours ^ theirs), sorted(ours | theirs)
        levels = changed * (len(every) // max(len(changed), 1)) + every
        points = _wide_points(model, usual, _WIDE_PROBES, levels)
        (found, slack), (expected, more) = _where_defined(terms, points), _where_defined(saved, points)
        more = more if own is not None else more + _unseen_rounding(points, usual, record[f"{name}_{node}"])
        return found.shape == expected.shape and graphs.same_values(found, expected, slack + more)
    if (stored := record.get(f"{ADDED}values_{name}_{node}")) is None:
        return True
    points = record[f"{ADDED}points_{node}"]
    found, slack = _where_defined(terms, points)
    return graphs.same_values(found, stored, slack + _unseen_rounding(points, usual, record[f"{name}_{node}"]))


def take_fingerprint(model: Model, atoms: Sequence[Array]) -> dict[str, Array]:
    """The declarations, and each method's graph and its values at points that are stored beside them."""
    rng = np.random.default_rng(0)
    record = _declared(model) | ({_EARLY: model.controls.early} if model.controls.early.any() else {})
    for node, noises in enumerate(atoms):
        picks = np.linspace(0, len(noises) - 1, _PROBES).astype(int)
        points = np.hstack([_spread(model.states, rng), noises[rng.permutation(picks)], _spread(model.controls, rng)])
        record[f"points_{node}"] = points
        record |= {f"{name}_{node}": values for name, values in _computed(model, node, points).items()}
        record |= _wide_record(model, node, points)
    return record


def differences(model: Model, record: dict[str, Array]) -> str:
    """The first thing in which the model differs from the fingerprint, or the empty string."""

    def same(a: Array, b: Array) -> bool:
        return a.shape == b.shape and np.allclose(a, b, rtol=_SAME_RELATIVE, atol=_SAME_ABSOLUTE, equal_nan=True)

    titles = {
        "names": "the variables' names",
        "states": "the states' bounds or initial values",
        "controls": "the controls' bounds",
        "discount": "the discount, or whether it has average or chances",
    }
    for name, values in reversed(_declared(model).items()):
        if values.shape != record[name].shape or not np.allclose(values, record[name], rtol=_SAME_RELATIVE, atol=0):
            return titles.get(name, f"the {name}")
    if (model.controls.early != record.get(_EARLY, False)).any():
        return "which controls are chosen before the noise"
    for node in range(model.graph.size):
        for name, values in _computed(model, node, record[f"points_{node}"]).items():
            if not same(values, record[f"{name}_{node}"]):
                return f"{name}() at node {node}"
        for name, terms in _terms(model, node).items():
            if not _same_widely(model, node, name, terms, record):
                return f"{name}() at node {node}"
        equalities = _equalities(model, node)
        if not np.array_equal(equalities, record.get(f"{ADDED}equalities_{node}", equalities)):
            return f"constraints() at node {node}"
    return ""
