"""Objects that differ have different digests, copies have the same, and what cannot be read is refused."""

import array
import collections
import datetime as dt
import enum
import fractions
import functools
import json
import logging
import math
import random
import re
import sqlite3
import statistics
import sys
import threading
import types
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from models import FIXTURES, PRICES, Storage, variant
from scipy import sparse, stats

import problems
import socfw
from socfw import SocfwError
from socfw.model.model import Model
from socfw.workers.checkpoint import Checkpoint
from socfw.workers.digest import digest


class Slotted:
    __slots__ = ("level",)

    def __init__(self, level):
        self.level = level


class Band(NamedTuple):
    low: float


class Limit(NamedTuple):
    high: float


class Side(enum.Enum):
    BUY, SELL = 1, 2


class Queue(collections.deque):
    pass


def scaled(k):
    return functools.wraps(np.mean)(lambda x: k * np.mean(x))


def days(k, **options):
    return pd.date_range(f"2024-01-0{k}", periods=2, **options)


ZONES = [None, "UTC", "Europe/Berlin"]
MAKERS = {
    "timestamp": lambda k: pd.Timestamp(2024, 1, k),
    "timestamp's zone": lambda k: pd.Timestamp(0, tz=ZONES[k]),
    "timedelta": lambda k: pd.Timedelta(hours=k),
    "period": lambda k: pd.Period(f"2024-0{k}"),
    "interval": lambda k: pd.Interval(0, k),
    "offset": lambda k: pd.DateOffset(months=k),
    "datetime": lambda k: dt.datetime(2024, 10, 27, 2, fold=k - 1),
    "zone": lambda k: ZoneInfo(ZONES[k]),
    "numpy's unit of time": lambda k: np.timedelta64(1, "hm"[k - 1]),
    "decimal": Decimal,
    "fraction": lambda k: fractions.Fraction(k, 3),
    "huge integer": lambda k: 10**400 + k,
    "path": lambda k: Path(f"prices-{k}.csv"),
    "pattern": lambda k: re.compile("a" * k),
    "slots": Slotted,
    "enum": Side,
    "named tuple": lambda k: (Band, Limit)[k - 1](1.0),
    "subclass of a C type": lambda k: Queue([k]),
    "default": lambda k: collections.defaultdict((int, list)[k - 1]),
    "set": lambda k: {"a", pd.Timestamp(2024, 1, k)},
    "array": lambda k: array.array("d", [k]),
    "mask": lambda k: np.ma.masked_array([0.0, 0.0], [k == 1, k == 2], fill_value=0.0),
    "sparse": lambda k: sparse.csr_array(np.eye(2) * k),
    "dates": lambda k: pd.Series([1.0, 2.0], days(k, tz="UTC")),
    "dates' zone": lambda k: days(1, tz="UTC").tz_convert(ZONES[k]),
    "columns": lambda k: pd.DataFrame({"ab"[k - 1]: [1.0]}),
    "column of dates": lambda k: pd.DataFrame({"day": days(k), "note": ["a", None]}),
    "name": lambda k: pd.Series([1.0], name=k),
    "levels": lambda k: pd.MultiIndex.from_product([["a"], days(k)]),
    "categories": lambda k: pd.Categorical(["a"], ["a", "b"][:k]),
    "nullable": lambda k: pd.array([k, None], "Int64"),
    "generator": np.random.default_rng,
    "random": random.Random,
    "partial": lambda k: functools.update_wrapper(functools.partial(max, k), max),
    "library's function": lambda k: (np.mean, statistics.mean)[k - 1],
    "built-in": lambda k: (math.sin, np.sin)[k - 1],
    "decorated": scaled,
    "vectorised": lambda k: np.vectorize(lambda x: k * x),
    "multivariate": lambda k: stats.multivariate_normal([0, k]),
    "before the noise": lambda k: Model(
        variant(controls={"keep": socfw.Control(0, 1, before_noise=k == 1)}, bounds=lambda s: {})
    ),
}


@pytest.mark.parametrize("name", MAKERS)
def test_objects_are_told_apart(name):
    one, same, other = (MAKERS[name](k) for k in (1, 1, 2))
    assert digest(one) == digest(same) == digest(cloudpickle.loads(cloudpickle.dumps(one))) != digest(other)


def test_fitted_estimators_are_told_apart():
    ensemble, x = pytest.importorskip("sklearn.ensemble"), np.arange(8.0)[:, None]
    for kind in (ensemble.RandomForestRegressor, ensemble.HistGradientBoostingRegressor):
        size = {"n_estimators" if kind is ensemble.RandomForestRegressor else "max_iter": 2}
        one, same, other = (kind(random_state=0, **size).fit(x, k * x[:, 0]) for k in (1, 1, 2))
        same.predict(x)
        assert digest(one) == digest(same) == digest(cloudpickle.loads(cloudpickle.dumps(one))) != digest(other)


def test_a_method_is_seen_with_its_object_and_the_classes_that_it_names():
    class Rule(socfw.Policy):
        level = 1.0

        def decide(self, s):
            return {"keep": 0.0}

    class Offering(Storage):
        def baseline_rules(self, data):
            return {"rule": Rule()}

    problem = Offering()
    seen = [digest(problem.baseline_rules)]
    problem.since = pd.Timestamp("2024")
    seen.append(digest(problem.baseline_rules))
    Rule.level = 2.0
    assert len({*seen, digest(problem.baseline_rules)}) == 3


def test_a_module_is_seen_however_it_is_reached(tmp_path, monkeypatch):
    (tmp_path / "tariffs.py").write_text("FEE = 1.0")
    monkeypatch.syspath_prepend(tmp_path)

    def inside():
        from tariffs import FEE

        return FEE

    before = digest(inside)
    module = sys.modules["tariffs"]
    monkeypatch.setitem(sys.modules, "tariffs", module)
    readers = [inside, types.SimpleNamespace(settings=module), lambda name: getattr(module, name)]
    digests = list(map(digest, readers))
    module.FEE = 2.0
    assert before == digests[0] and not set(digests) & set(map(digest, readers))


class Holding(socfw.Policy):
    def __init__(self, held):
        self.held = held

    def decide(self, s):
        return {"keep": 0 * s.stock}


def study(held, **options):
    return socfw.compare(Storage(), {"rule": Holding(held)}, PRICES, sample_sizes=[2], replications=2, **options)


@pytest.mark.parametrize(
    "make", [lambda: (k for k in PRICES), lambda: sqlite3.connect(":memory:"), lambda: np.frompyfunc(abs, 1, 1)]
)
def test_what_cannot_be_read_is_refused_only_where_it_matters(make, tmp_path):
    for option, value in (("checkpoint", tmp_path / "log"), ("n_jobs", 2)):
        with pytest.raises(SocfwError, match=f"'methods' holds a .* \\(in Holding\\).*leave out {option}"):
            study(make(), **{option: value})
    assert not (tmp_path / "log").exists() and study(make()).runs.equals(study(None).runs)


def test_locks_and_logs_decide_nothing(tmp_path):
    with open(tmp_path / "notes", "a") as notes:
        assert digest([threading.Lock(), notes, logging.getLogger("a")]) == digest(
            [threading.Lock(), sys.stderr, logging.getLogger("a")]
        )


def test_a_setting_that_comes_or_goes_is_a_change(tmp_path):
    study(None, checkpoint=tmp_path / "log")
    with pytest.raises(SocfwError, match="different settings.*accuracy"):
        study(None, checkpoint=tmp_path / "log", accuracy=0.1)


def test_an_older_checkpoint_is_compared_on_the_settings_that_it_has(tmp_path):
    from socfw.workers import digest_v2

    model, log = Model(Storage()), tmp_path / "log"
    header = {"format": "socfw-checkpoint", "version": 2, "settings": digest_v2.digests({"problem": model, "seed": 1})}
    log.write_text(json.dumps(header) + '\n{"task": [0], "result": 5}\n')
    assert Checkpoint(log, {"seed": 1, "later": (k for k in PRICES)}, model).finished == {(0,): 5}
    with pytest.raises(SocfwError, match=r"different settings \(seed\)"):
        Checkpoint(log, {"seed": 2}, model)


HISTORY = pd.Series(1.0 + (np.arange(60) * 7 % 11) / 4, pd.date_range("2024-01-01", periods=60), name="price")
GRID = socfw.Grid(points=11)
STUDIES = {
    "v3": lambda log: socfw.compare(
        problems.ROSP(), {"SDP": socfw.SDP(), "MPC": socfw.MPC()}, PRICES, sample_sizes=[2], replications=2,
        solver=socfw.Grid(points=51), checkpoint=log,
    ),
    "backtest-v2": lambda log: socfw.backtest(
        problems.ROSP(discount=0.5), {"SDP": (socfw.SDP(), GRID), "AR": (socfw.MPC(), GRID, socfw.Autoregression())},
        HISTORY, window=40, stages=10, step=10, refit="never", checkpoint=log,
    ),
    "advise-v2": lambda log: socfw.advise(
        problems.ROSP(discount=0.5), HISTORY.to_numpy(), processes={}, methods={"MPC": socfw.MPC()}, solver=GRID,
        checkpoint=log,
    ),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_a_released_checkpoint_resumes_and_no_task_is_run_again(name, tmp_path):
    (log := tmp_path / "log").write_bytes(original := (FIXTURES / f"checkpoint-{name}.jsonl").read_bytes())
    STUDIES[name](log)
    assert log.read_bytes().startswith(original)
    tasks = [tuple(json.loads(line)["task"]) for line in log.read_text().splitlines()[1:]]
    assert len(set(tasks)) == len(tasks)
    assert log.read_bytes() == original or name == "advise-v2"  # which lacks the first window
