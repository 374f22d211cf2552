"""A solution's process, and the model that it made, as data."""

import copy
from contextlib import suppress
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

import socfw

from ...arrays import Array
from ...errors import SocfwError, instance, warn
from ...model.model import Model
from ...noise.distributions import Discrete
from ...noise.joined.join import join
from ...noise.joined.model import JoinedModel
from ...noise.joined.regimes import RegimeModel, Regimes
from ...noise.processes.base import Process
from ...noise.processes.clock import Clock
from ...noise.processes.forecast import Forecast
from ...noise.processes.history import History
from .encoding import decode, encode

BUILT_IN = {
    "Independent": ("season",),
    "Autoregression": ("order", "season", "form"),
    "MarkovChain": ("states", "season"),
    "Forecast": (),
}
_HISTORY = ("values", "follows", "ticks")


def _is_built_in(process: Process) -> bool:
    return type(process).__name__ in BUILT_IN and type(process) is getattr(socfw, type(process).__name__)


def describe(model: JoinedModel) -> tuple[dict[str, Any], dict[str, Array]]:
    """The manifest's record, and the arrays. A user's own process is code, so only its history is kept."""
    process, rows, name = model.process, model.process.history, type(model.process).__name__
    record: dict[str, Any] = {
        "class": name,
        "text": repr(process),
        "names": rows.names,
        "clock": [rows.clock.unit, rows.clock.size, rows.clock.offset],
        "zone": rows.clock.zone and str(rows.clock.zone),
        "now": int(process.now),
        "start": model.start,
        "options": None,
        "lattice": None,
    }
    arrays = {part: getattr(rows, part) for part in _HISTORY} | {"latest": process.latest}
    if _is_built_in(process):
        record["options"] = {key: getattr(process, key) for key in BUILT_IN[name]}
        record["estimated"] = {key: encode(getattr(process, key)) for key in process.estimated}
        record["seasons"] = len(process.innovations)
        if isinstance(process, Forecast):
            record["lag"] = process.period if np.isscalar(process.source) else None
        for season, given in enumerate(process.innovations):
            arrays[f"innovations_{season}"] = np.column_stack([given.discrete().probabilities, given.discrete().values])
    if isinstance(model, RegimeModel) and model.approximate:
        regimes = model.regimes
        means = [np.vstack([given.discrete().values for given in phase]) for phase in regimes.noises]
        record["lattice"] = encode(list(regimes._replace(noises=means)))  # type: ignore[arg-type]
    return record, arrays


def _built_in(record: dict[str, Any], rows: History, arrays: dict[str, Array]) -> Process:
    if record["class"] not in BUILT_IN:
        raise ValueError("unknown process")
    options = {"source": record["lag"] or 1} if record["class"] == "Forecast" else record["options"]
    process: Process = getattr(socfw, record["class"])(**options)
    vars(process).update({key: decode(record["estimated"][key]) for key in process.estimated})
    tables = (arrays[f"innovations_{season}"] for season in range(record["seasons"]))
    process.innovations = [Discrete(table[:, 1:], table[:, 0]) for table in tables]
    process.history = rows.with_season(process.season)
    process.prepare()
    return process


def _zone(name: str | None) -> Any:
    """A zone of the system's database, or a fixed offset. No other name is opened."""
    if name is None:
        return None
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        with suppress(ValueError):
            return datetime.strptime(name, "UTC%z").tzinfo
    warn("zone", f"The time zone {name!r} is not known here, so give this policy its dates in local time.")
    return None


def rebuild(path: Any, base: Model, record: dict[str, Any], arrays: dict[str, Array], given: Process | None) -> Model:
    """The joined model. `given` is the user's own process, which is fitted again to the saved history if need be."""
    values, follows, ticks = (arrays[part] for part in _HISTORY)
    unit, size, offset = record["clock"]
    rows = History(values, follows, 0 * ticks, record["names"], ticks, Clock(unit, size, offset, _zone(record["zone"])))
    if given is not None:
        instance("process", given, Process, "MyProcess()")
        if type(given).__name__ != record["class"]:
            raise SocfwError(f"{path} was made with {record['text']}, not {given!r}.")
    if record["options"] is not None:
        process = _built_in(record, rows, arrays)
    elif given is None:
        raise SocfwError(
            f"{path} was made with the process {record['text']}, which is code and was not saved. Pass it: "
            "load(..., process=...), or --process file.py:Class."
        )
    else:
        process = copy.copy(given) if given.fitted else given.fit(rows)
    process.now, process.latest = record["now"], arrays["latest"]
    if isinstance(process, Forecast) and not record["lag"]:
        process.freeze()
    if record["lattice"] is None:
        return join(base, process, record["start"])
    first, moves, means, centres, scales = decode(record["lattice"])
    noises: list[Any] = [[Discrete(mean[None]) for mean in phase] for phase in means]
    return RegimeModel(base, process, record["start"], Regimes(first, moves, noises, centres, scales))
