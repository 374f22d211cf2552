"""Warnings that the data or the method may not mean what the user thinks."""

from collections.abc import Sequence

import numpy as np

from ..ambiguity.base import Belief, Method
from ..ambiguity.methods import DOO, DRO, MPC
from ..ambiguity.moves import weighs_moves
from ..errors import warn
from ..model.model import Model
from ..noise.distributions import Discrete, Distribution
from ..reductions.memory import MemoryModel

_STRONG_CORRELATION = 0.6
# A history this long shows its range. Paths that go this many times as far, this often, are unlike it.
_LONG_HISTORY, _FAR_BEYOND, _RARELY = 200, 2.0, 1e-3


def warn_of_data(model: Model, data: Sequence[Distribution]) -> None:
    if model.process is None:
        warn_if_autocorrelated(model, data)
    elif isinstance(model, MemoryModel):
        _warn_if_paths_run_off(model)


def warn_of_method(model: Model, method: Method, beliefs: Sequence[Belief]) -> None:
    _warn_if_forecast_is_no_innovation(model, method, beliefs)
    _warn_if_nothing_is_ambiguous(model, method, beliefs)


def _warn_if_paths_run_off(model: MemoryModel) -> None:
    """A fit can be stable and still give values that dwarf its history, as the log form does on daily flows."""
    if (seen := model.seen_noise) is None or len(seen) < _LONG_HISTORY:
        return
    low, middle, high = np.quantile(seen, [0, 0.5, 1], axis=0)
    far = np.quantile(model.simulated_noise, [_RARELY, 1 - _RARELY], axis=0)
    away = np.abs(far - middle)
    for k, label in enumerate(model.base.noises.labels):
        if high[k] > low[k] and away[:, k].max() > _FAR_BEYOND * (high[k] - low[k]):
            warn(
                "beyond",
                f"The paths of {model.process!r} go far beyond its history: in {_RARELY:.1%} of the stages {label!r} "
                f"is past {far[away[:, k].argmax(), k]:.4g}, where the history runs from {low[k]:.4g} to "
                f"{high[k]:.4g}. The policy will guard against that. Try form='multiplicative'.",
            )
            return


def _warn_if_forecast_is_no_innovation(model: Model, method: Method, beliefs: Sequence[Belief]) -> None:
    if isinstance(model, MemoryModel) and isinstance(method, MPC) and method.forecast is not None:
        for belief in beliefs:
            seen = belief.data.values
            if ((belief.atoms < seen.min(axis=0)) | (belief.atoms > seen.max(axis=0))).any():
                warn(
                    "innovation",
                    f"With a process, MPC's forecast is of the innovation, and {belief.atoms[0].tolist()} is beyond "
                    "every one seen. For a forecast of the noise itself, use socfw.Forecast, or policy(forecast=...).",
                )
                return


def _warn_if_nothing_is_ambiguous(model: Model, method: Method, beliefs: Sequence[Belief]) -> None:
    if (
        not isinstance(method, DRO | DOO)
        or model.has_chances
        or any(np.ptp(belief.atoms, axis=0).any() for belief in beliefs)
    ):
        return
    if not weighs_moves(beliefs) and any(len(row) > 1 for row in (model.graph.starts, *model.graph.successors)):
        warn(
            "unambiguous",
            f"{method!r} gives the same as SDP here. Its set acts on each node's noise, which is certain, and the "
            "moves between nodes are averaged. To weigh the moves too, pass moves=True.",
        )


def warn_if_autocorrelated(model: Model, data: Sequence[Distribution]) -> None:
    """Samples are taken as independent draws, which a price history is not."""
    given = data[0]
    if (
        model.has_chances
        or not isinstance(given, Discrete)
        or len(given.values) < 30
        or any(d is not given for d in data)
    ):
        return
    if np.ptp(given.probabilities) > 0:
        return
    for label, series in zip(model.noises.labels, given.values.T):
        steps, centred = np.diff(series), series - series.mean()
        # A sorted column is a list of quantiles, not a history.
        if (steps >= 0).all() or (steps <= 0).all():
            continue
        lag = centred[1:] @ centred[:-1] / (centred @ centred)
        if lag > _STRONG_CORRELATION:
            warn(
                "autocorrelated",
                f"The samples of {label!r} are strongly autocorrelated (lag-1 correlation {lag:.2f}), but the "
                "problem takes them as independent. Give socfw.Autoregression().fit(history) in their place "
                "(--process ar), or make the last value a state as problems.ARPrice does; and judge methods in time "
                "order with backtest.",
            )
            return
