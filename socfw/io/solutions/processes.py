"""A solution's process, and the model that it made, as data."""

import copy
from typing import Any, cast

import numpy as np

import socfw

from ...arrays import Array
from ...clock import Clock, read_times, zone_name, zone_named
from ...errors import SocfwError, instance, warn
from ...model.model import Model
from ...model.problem import parameters
from ...noise.distributions import Discrete
from ...processes.base import Process
from ...processes.forecast import Forecast
from ...processes.history import History
from ...processes.known import Known
from ...reductions.join import join
from ...reductions.regimes import RegimeModel, Regimes
from .encoding import decode, encode

BUILT_IN = {
    "Independent": ("season",),
    "Autoregression": ("order", "season", "form"),
    "MarkovChain": ("states", "season"),
    "Forecast": (),
    "Regression": ("known", "horizon", "cycle"),
}
_HISTORY = ("values", "follows", "ticks")


def _is_built_in(process: Process) -> bool:
    """And holds no code, as a regression's estimator is."""
    if parameters(process).get("estimator") is not None:
        return False
    return type(process).__name__ in BUILT_IN and type(process) is getattr(socfw, type(process).__name__)


def _options(process: Process) -> dict[str, Any]:
    found = {key: getattr(process, key) for key in BUILT_IN[type(process).__name__]}
    return found | ({"known": process.published} if "known" in found else {})


def describe(model: Model) -> tuple[dict[str, Any], dict[str, Array]]:
    """The manifest's record, and the arrays. A user's own process is code, so only its history is kept."""
    process, rows, name = model.process, model.process.history, type(model.process).__name__
    record, arrays = describe_history(rows)
    record |= {
        "class": name,
        "text": repr(process),
        "now": int(process.now),
        "start": model.timeline.start,
        "options": None,
        "lattice": None,
    }
    arrays["latest"] = process.latest
    if _is_built_in(process):
        record["options"] = _options(process)
        record["estimated"] = {key: encode(getattr(process, key)) for key in process.estimated}
        record["seasons"] = len(process.innovations)
        if type(process) is Forecast:
            record["lag"] = process.lag or None
        for season, given in enumerate(process.innovations):
            arrays[f"innovations_{season}"] = np.column_stack([given.discrete().probabilities, given.discrete().values])
    if model.approximate:
        regimes = cast(RegimeModel, model).regimes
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


def describe_history(rows: History) -> tuple[dict[str, Any], dict[str, Array]]:
    clock, arrays = rows.clock, {part: getattr(rows, part) for part in _HISTORY}
    record: dict[str, Any] = {
        "clock": [clock.unit, clock.size, clock.offset],
        "zone": zone_name(clock.zone),
        "stamp": clock.stamp,
    }
    if rows.known is not None:
        record["known"] = dict(zip(rows.known.names, rows.known.leads.tolist()))
        arrays |= {"known": rows.known.values, "known_later": rows.known.later}
    return record | {"names": rows.names}, arrays | ({} if rows.stamps is None else {"instants": rows.stamps})


def rebuild_history(record: dict[str, Any], arrays: dict[str, Array]) -> History:
    (unit, size, offset), (values, follows, ticks) = record["clock"], (arrays[part] for part in _HISTORY)
    try:
        zone, instants = zone_named(record["zone"]), arrays.get("instants")
    except SocfwError:
        zone = instants = None
        warn(
            "zone", f"The time zone {record['zone']!r} is not known here, so give this policy its dates in local time."
        )
    clock = Clock(unit, size, offset, zone, int(record.get("stamp", 0)))
    known = Known.of(record["known"], arrays["known"], arrays["known_later"]) if "known" in record else None
    return History(values, follows, 0 * ticks, record["names"], ticks, clock, instants, known)


def _check_given(path: Any, record: dict[str, Any], given: Process | None) -> None:
    if given is not None:
        instance("process", given, Process, "MyProcess()")
        if type(given).__name__ != record["class"]:
            raise SocfwError(f"{path} was made with {record['text']}, not {given!r}.")
    elif record["options"] is None:
        raise SocfwError(
            f"{path} was made with the process {record['text']}, which is code and was not saved. Pass it: "
            "load(..., process=...), or --process file.py:Class."
        )


def describe_unfitted(process: Process) -> tuple[dict[str, Any], dict[str, Array]]:
    """What a controller fits at each refit. A table of forecasts is data, and is kept whole."""
    name = type(process).__name__
    options = _options(process) if _is_built_in(process) else None
    record: dict[str, Any] = {"class": name, "text": repr(process), "options": options, "table": None}
    if options is None or type(process) is not Forecast:
        return record, {}
    record["lag"] = process.lag or None
    if (table := process.table) is None:
        return record, {}
    issued, targets = (read_times(times) for times in table[:2])
    record["table"] = {"zone": zone_name(targets.zone) or (targets.zone and "UTC")}
    return record, {"issued": issued.instants, "targets": targets.instants, "forecasts": table.values}


def rebuild_unfitted(path: Any, record: dict[str, Any], arrays: dict[str, Array], given: Process | None) -> Process:
    _check_given(path, record, given)
    if given is not None and (record["options"] is None or (type(given) is Forecast and not record["lag"])):
        return given
    if record["class"] not in BUILT_IN:
        raise ValueError("unknown process")
    if record["class"] != "Forecast":
        return getattr(socfw, record["class"])(**record["options"])
    if not record["table"]:
        return Forecast(record["lag"]) if record["lag"] else Forecast.lost(record["text"])
    import pandas as pd

    times, zone = (
        [pd.DatetimeIndex(arrays[name]) for name in ("issued", "targets")],
        zone_named(record["table"]["zone"]),
    )
    issued, targets = (part.tz_localize("UTC").tz_convert(zone) if zone else part for part in times)
    return Forecast(pd.DataFrame(arrays["forecasts"]).assign(issue=issued, target=targets))


def rebuild(path: Any, base: Model, record: dict[str, Any], arrays: dict[str, Array], given: Process | None) -> Model:
    """The joined model. `given` is the user's own process, which is fitted again to the saved history if need be."""
    rows = rebuild_history(record, arrays)
    _check_given(path, record, given)
    if given is None or record["options"] is not None:
        process = _built_in(record, rows, arrays)
    else:
        process = copy.copy(given) if given.fitted else given.fit(rows)
    process.now, process.latest = record["now"], arrays["latest"]
    if type(process) is Forecast and not record["lag"]:
        process.take_source(given) if isinstance(given, Forecast) else process.freeze()
    if record["lattice"] is None:
        return join(base, process, record["start"])
    first, moves, means, centres, scales = decode(record["lattice"])
    noises: list[Any] = [[Discrete(mean[None]) for mean in phase] for phase in means]
    return RegimeModel(base, process, record["start"], Regimes(first, moves, noises, centres, scales))
