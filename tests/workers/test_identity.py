"""A checkpoint, a worker and a saved file belong to one exact problem and one exact set of methods."""

import importlib
import json
import sys

import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor
from models import FIXTURES, PRICES, Storage, variant
from scipy import stats

import problems
import socfw
from socfw import SocfwError, math as m
from socfw.workers.digest import digest

SOURCE = """
import functools, dataclasses
import numpy as np, socfw, shop_settings

FEES = {"holding": 0.1}
CALLS = []

@functools.cache
def share():
    return 0.5

@dataclasses.dataclass
class Limits:
    most: float = 1.0

class Shop(socfw.Problem):
    sense, discount, noises, horizon, ceiling = "max", 0.9, ("price",), socfw.Finite(2), 5000.0
    states = {"stock": socfw.State(0, 1, initial=1)}
    controls = {"keep": socfw.Control(0, 1)}
    def bounds(self, s): return {"keep": (0, s.stock)}
    def transition(self, s): return {"stock": s.keep}
    def objective(self, s):
        return np.minimum(s.price, self.ceiling) * (s.stock - s.keep) - FEES["holding"] * s.keep

class Wait(socfw.Policy):
    _patience = 1.0
    def __init__(self):
        self._limits = Limits()
    def decide(self, s):
        CALLS.append(1)
        level = self._patience * shop_settings.LEVEL * self._limits.most
        return {"keep": np.where(s.price > level, 0, share() * s.stock)}
"""
CHANGES = {
    "class attribute": lambda shop: setattr(shop.Shop, "ceiling", 2.0),
    "distant cap": lambda shop: setattr(shop.Shop, "ceiling", 6000.0),
    "global dict": lambda shop: shop.FEES.update(holding=0.3),
    "private attribute": lambda shop: setattr(shop.Wait, "_patience", 0.5),
    "another module": lambda shop: setattr(shop.shop_settings, "LEVEL", 0.5),
    "replaced function": lambda shop: setattr(shop, "share", lambda: 0.25),
}


@pytest.fixture
def shop(tmp_path, monkeypatch):
    (tmp_path / "shop.py").write_text(SOURCE)
    (tmp_path / "shop_settings.py").write_text("LEVEL = 1.0")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("shop")
    del sys.modules["shop"], sys.modules["shop_settings"]


def study(shop, **options):
    return socfw.compare(shop.Shop(), {"wait": shop.Wait()}, PRICES, sample_sizes=[2], replications=2, **options).runs


@pytest.mark.parametrize("name", CHANGES)
def test_a_checkpoint_notices(shop, tmp_path, name):
    first = study(shop, checkpoint=tmp_path / "log")
    assert study(shop, checkpoint=tmp_path / "log").equals(first)
    CHANGES[name](shop)
    with pytest.raises(SocfwError, match="different settings"):
        study(shop, checkpoint=tmp_path / "log")


def test_workers_see_what_was_changed_at_run_time(shop, monkeypatch):
    get_reusable_executor().shutdown()  # earlier workers could not import the module
    before = study(shop, n_jobs=2)
    assert before.equals(study(shop, n_jobs=1))
    for change in CHANGES.values():
        change(shop)
    after = study(shop, n_jobs=2)
    assert after.equals(study(shop, n_jobs=1)) and not after.equals(before)
    monkeypatch.setattr(problems.ROSP, "storage_cost", lambda self, stock: stock**2)
    with pytest.raises(SocfwError, match="does not see the same problem"):
        socfw.compare(problems.ROSP(), {"SDP": socfw.SDP()}, PRICES, sample_sizes=[2], replications=2, n_jobs=2)


@pytest.mark.parametrize(
    "solver", [socfw.Grid(points=11), socfw.SDDP(), socfw.ExtensiveForm(), socfw.RecedingHorizon()], ids=repr
)
def test_fixed_policies_are_told_apart(solver):
    import cloudpickle

    def policy(prices, **members):
        return socfw.solve(variant(horizon=socfw.Finite(3), **members), prices, socfw.MPC(), solver).policy

    first = policy(PRICES)
    known = digest(first)
    first(stock=1, price=0.5)
    assert known == digest(first) == digest(policy(PRICES)) == digest(cloudpickle.loads(cloudpickle.dumps(first)))
    assert len({known, digest(policy([1.0])), digest(policy(PRICES, discount=0.5))}) == 3


def test_parts_that_look_alike_are_told_apart():
    def rare(chance):
        return stats.rv_discrete(values=([0, 1, 2], [chance, 1 - 2 * chance, chance]))

    families = [stats.norm(1, 1), stats.norm(1, 2), stats.Normal(mu=1), stats.laplace(1), rare(1e-6), rare(2e-6)]
    parts = [socfw.DRO(socfw.FiniteFamily([member])) for member in families]
    parts += [socfw.RecedingHorizon(terminal=lambda s, k=k: k * s.stock) for k in (1, 2)]
    assert len(set(map(digest, parts))) == len(parts)


def test_a_version_2_checkpoint_resumes(tmp_path):
    log = tmp_path / "study.jsonl"
    log.write_bytes(original := (FIXTURES / "checkpoint-v2.jsonl").read_bytes())
    methods = {"SDP": socfw.SDP(), "MPC": socfw.MPC()}
    found = socfw.compare(
        problems.ROSP(), methods, PRICES, sample_sizes=[2], replications=2, solver=socfw.Grid(points=51), checkpoint=log
    )
    assert log.read_bytes() == original
    assert found.runs.value[0] == json.loads(original.split(b"\n")[1])["result"][0]["value"]


def revenue(price, unit=1.0):
    return variant(objective=lambda s: unit * (price(s) * (s.stock - s.keep) - s.keep**2 / 2))


@pytest.mark.parametrize(
    "saved, given",
    [
        (revenue(lambda s: m.minimum(s.price, 1000)), revenue(lambda s: m.minimum(s.price, 2000))),
        (Storage(), revenue(lambda s: m.minimum(s.price, 1e5))),
        (Storage(), revenue(lambda s: s.price + (m.abs(s.stock - 0.3217) < 1e-5))),
        (revenue(lambda s: np.interp(s.price, [0, 900], [0, 900])), Storage()),
        (revenue(lambda s: s.price, 1e-14), revenue(lambda s: s.price, 2e-14)),
        (variant(constraints=lambda s: [s.keep <= s.stock]), variant(constraints=lambda s: [s.keep == s.stock])),
    ],
    ids=range(6),
)
def test_a_file_of_another_problem_is_refused(tmp_path, saved, given):
    socfw.solve(saved, PRICES, solver=socfw.Grid(points=11)).save(tmp_path / "a.socfw")
    socfw.load(tmp_path / "a.socfw", saved)
    with pytest.raises(SocfwError, match="different problem"):
        socfw.load(tmp_path / "a.socfw", given)


@pytest.mark.parametrize(
    "objective",
    [
        lambda s: s.price * s.stock - s.keep * (s.price + 0.5 * s.keep),
        lambda s: (s.price + 1) * (s.stock - s.keep) - s.stock + 0.5 - (s.keep - 1) ** 2 / 2,
        lambda s: s.price * np.interp(s.stock - s.keep, [-1, 1], [-1, 1]) - s.keep**2 / 2,
    ],
    ids=range(3),
)
def test_a_rewritten_problem_is_accepted(tmp_path, objective):
    for saved, given in ((Storage(), variant(objective=objective)), (variant(objective=objective), Storage())):
        solution = socfw.solve(saved, PRICES, solver=socfw.Grid(points=11))
        solution.save(tmp_path / "a.socfw")
        assert socfw.load(tmp_path / "a.socfw", given).objective == solution.objective


def test_sddp_does_not_resume_with_another_chance_of_a_rare_outcome(tmp_path):
    def train(chance):
        data = socfw.Discrete([1.0, 1e9], [1 - chance, chance])
        socfw.solve(variant(horizon=socfw.Finite(1)), data, solver=socfw.SDDP(checkpoint=tmp_path / "cuts.npz"))

    train(1e-9)
    with pytest.raises(SocfwError, match="of another run"):
        train(5e-9)
