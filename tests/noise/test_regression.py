"""What a regression forecasts, what it may not see, and how its known columns reach a decision."""

import numpy as np
import pandas as pd
import pytest
from models import Seller, build, variant
from scipy import stats
from scipy.signal import lfilter
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge

import socfw
from problems import Battery, HomeBattery
from socfw import MPC, SDP, Control, RecedingHorizon, Regression, SocfwError, SocfwWarning
from socfw.control.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
NEWSVENDOR = build(
    discount=0.5,
    noises=("demand",),
    states={},
    controls={"order": Control(0, 200, integer=True, before_noise=True)},
    transition=lambda s: {},
    objective=lambda s: socfw.math.maximum(s.order - s.demand, 4 * (s.demand - s.order)),
)


def sales(count=400, seed=0):
    """With the true means."""
    days, rng = pd.date_range("2023-01-02", periods=count), np.random.default_rng(seed)
    holiday = rng.random(count) < 0.15
    means = np.linspace(20, 60, count) * np.where(holiday, 0.3, 1) * np.where(days.day_of_week == 5, 1.5, 1)
    return pd.DataFrame({"demand": rng.poisson(means), "holiday": holiday}, days, dtype=float), means


def home(days=6, seed=0):
    hours, rng = pd.date_range("2024-06-01", periods=24 * days, freq="h"), np.random.default_rng(seed)
    sky = rng.random(len(hours))
    sun = 3 * np.sin(np.pi * (hours.hour - 6) / 12).to_numpy().clip(0) * sky
    columns = {"load": 0.5 + rng.random(len(hours)), "sun": sun, "tariff": 0.1 + 0.4 * rng.random(len(hours))}
    return pd.DataFrame(columns | {"sky": sky + 0.1 * rng.random(len(hours))}, hours)


def live(history, end, known):
    """The table as it stands once `end` rows have been seen."""
    return history.assign(**{name: history[name][:end] for name in history.columns.drop(list(known))})


def test_an_autoregressions_conditional_means_and_errors_are_found():
    rows = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=6000))
    rows[-1] = 4.0
    process, leads = Regression(horizon=5).fit(rows), np.arange(1, 6)
    assert process.path[:, 0] == pytest.approx(4 * 0.8**leads, abs=0.35)
    spreads = [errors.std() for errors in process.past_errors]
    assert spreads == pytest.approx(np.sqrt((1 - 0.64**leads) / 0.36), rel=0.06)


@pytest.mark.parametrize("estimator", [None, ExtraTreesRegressor(10)])
def test_errors_are_measured_on_rows_that_the_fit_had_not_seen(estimator):
    """Trees fit their own rows exactly, and ridge has here as many features as a third of its rows."""
    rows = np.random.default_rng(1).normal(size=(150, 12))
    process = Regression(estimator=estimator, horizon=1).fit(rows)
    assert 0.95 < process.chain(process.history, 1, seen=True).outcomes.std() < 1.25
    assert not hasattr(estimator, "estimators_")


def autoregressions(slopes, count):
    shocks = np.random.default_rng(0).normal(size=(len(slopes), count))
    return np.column_stack([lfilter([1], [1, -slope], row) for slope, row in zip(slopes, shocks)])


@pytest.mark.parametrize("slopes, count, most", [([0.6] * 24, 100, 0.25), ([0.9, -0.9], 1000, 0.05)])
def test_noises_share_their_slopes_only_if_they_are_alike(slopes, count, most):
    """The figure is the squared distance from the true conditional means. With 24 noises, zero is 0.56 away."""
    rows = autoregressions(slopes, count + 30)
    process = Regression(horizon=1).fit(rows[:count])
    misses = [process.after(rows[:end]).path[0] - rows[end - 1] * slopes for end in range(count, len(rows))]
    assert np.mean(np.square(misses)) < most


@pytest.mark.parametrize("method", [SDP(), MPC(), socfw.DRO(socfw.CVaR(0.5))])
@pytest.mark.parametrize("window", [40, 170])
def test_orders_that_are_worked_out_together_are_those_of_each_day(method, window, monkeypatch):
    """The longer window has more rows than a forecast reads, and the shorter has fewer."""
    history, options = sales(window + 24)[0], {"process": Regression(known=["holiday"]), "window": window}
    with monkeypatch.context() as patch:
        patch.delattr(Fit, "decide")  # so that no row is played alone
        played = socfw.backtest(NEWSVENDOR, {"it": method}, history, stages=24, refit_every=12, **options)
    controller = socfw.Controller(NEWSVENDOR, method, refit_every=12, **options)
    orders = [controller.before_noise(live(history, end, ["holiday"]))["order"] for end in range(window, len(history))]
    assert played.decisions_of("it")["order"].tolist() == orders
    assert played.table["mean"].iloc[-1] == 0  # foresight orders just the demand


def test_a_buyer_takes_the_offer_that_is_forecast_to_be_cheaper():
    """The myopic rule takes that with the lower mean."""
    buyer = build(
        discount=0.5,
        noises=("first", "second"),
        states={},
        controls={name: Control(0, 1, before_noise=True) for name in "ab"},
        constraints=lambda s: [s.a + s.b == 1],
        transition=lambda s: {},
        objective=lambda s: s.a * s.first + s.b * s.second,
    )
    rows, methods = autoregressions([0.8, -0.8], 60), {"MPC": (MPC(), Regression(horizon=1))}
    methods |= {"rule": (SDP(), socfw.SimpleRule())}
    played = socfw.backtest(buyer, methods, rows, window=40, stages=20, refit="growing", refit_every=10)
    fits = {end: Regression(horizon=1).fit(rows[:end]) for end in (40, 50)}
    paths = [fits[row - row % 10].after(rows[:row]).path[0] for row in range(40, 60)]
    assert played.decisions_of("MPC")["b"].tolist() == pytest.approx(np.argmin(paths, axis=1))
    means = [rows[: row - row % 10].mean(axis=0) for row in range(40, 60)]
    assert played.decisions_of("rule")["b"].tolist() == pytest.approx(np.argmin(means, axis=1))


@pytest.mark.parametrize("past", [30, 199])
def test_forecasts_that_are_made_together_are_those_of_each_row(past):
    history = sales(220)[0].assign(other=autoregressions([0.7], 220))
    process = Regression(known=["holiday"]).fit(history[:200])
    rows = process.aligned(history)
    for end, found in zip(range(201, 221), process._one_row_chains(rows, 20, past), strict=True):
        alone = process.chain(rows[end - 1 - past : end], 1, seen=False)
        assert found.path == pytest.approx(alone.path, rel=1e-10) and found.outcomes == pytest.approx(alone.outcomes)


def test_orders_cost_little_more_than_under_the_true_distribution():
    history, means = sales(600)
    methods = {"regression": (SDP(), Regression(known=["holiday"])), "blind": (SDP(), Regression())}
    result = socfw.backtest(NEWSVENDOR, methods, history, window=400, stages=200, refit="growing", refit_every=100)
    left = stats.poisson(means[400:]).ppf(0.8) - history["demand"].to_numpy()[400:]
    best, costs = np.maximum(left, -4 * left).sum(), result.decisions.groupby("method")["objective"].sum()
    assert costs["regression"] < 1.15 * best < 1.4 * best < costs["blind"]


def test_counts_give_whole_outcomes_that_are_not_negative():
    process = Regression().fit(np.random.default_rng(0).poisson(0.7, 200))
    found = process.chain(process.history, 5, seen=True)
    for values in (found.outcomes, found.levels, np.asarray(process.simulate(20, paths=5))):
        assert (values == np.rint(values)).all() and values.min() == 0 < values.max()


def test_a_known_noise_is_certain_for_as_far_as_it_is_published():
    history, known = home(), {"tariff": 5}
    process = Regression(known=known).fit(live(history.drop(columns="sky"), 120, known))
    process = socfw.solve(HomeBattery(tariff=None), process, MPC(), RecedingHorizon(lookahead=8)).process
    found, column = process.chain(process.history, 8, seen=True), process.history.names.index("tariff")
    assert found.path[:5, column].tolist() == history["tariff"][120:125].tolist()
    assert (found.path[5:, column] != history["tariff"][125:128]).all()
    assert (np.ptp(found.levels[..., column], axis=1) > 0).tolist() == [False] * 5 + [True] * 3


def test_prices_that_are_all_known_earn_what_foresight_does():
    """The last prices are high and then zero, so that nothing is worth keeping past the episode."""
    history = 100 * home(6)[["tariff"]].rename(columns={"tariff": "price"})
    history.iloc[-29:-24], history.iloc[-24:] = 60.0, 0.0
    methods = {"MPC": (MPC(), Regression(known=["price"], horizon=24))}
    result = socfw.backtest(Battery(), methods, history, window=72, stages=48, step=48)
    assert result.shares["MPC"] == pytest.approx(1, abs=1e-3)


CASES = {
    "MPC, with an estimator": (HomeBattery(tariff=None), MPC(), Ridge()),
    "SDP, in advance": (HomeBattery(tariff=None, in_advance=True), SDP(), None),
}


@pytest.mark.parametrize("name", CASES)
def test_no_decision_reads_a_future_that_is_not_known(name, tmp_path):
    (problem, method, estimator), known, history, cut = CASES[name], {"tariff": 6, "sky": 3}, home(5), 108
    process = Regression(known=known, estimator=estimator, horizon=8)

    def played(rows):
        methods = {"it": (method, RecedingHorizon(lookahead=8), process)}
        result = socfw.backtest(problem, methods, rows, window=96, stages=24, refit="growing", refit_every=10)
        return result.decisions, result.controllers["it"]

    def changed(firsts):
        other = history.copy()
        for column, first in firsts.items():
            other.iloc[first:, other.columns.get_loc(column)] = 3 * home(5, seed=1)[column].to_numpy()[first:]
        return played(other)[0]["store"].to_numpy()

    decisions, controller = played(history)
    stores, same = decisions["store"].to_numpy(), cut - 96 + problem.in_advance
    unknown = changed({"load": cut, "sun": cut, "tariff": cut + 6, "sky": cut + 3})
    assert (unknown[:same] == stores[:same]).all() and (unknown[same:] != stores[same:]).any()
    assert (changed({"tariff": cut})[: cut - 96] != stores[: cut - 96]).any()
    for row in decisions[::3].itertuples():
        controller.save(tmp_path / "saved")
        controller = socfw.load(tmp_path / "saved", process=estimator and process).controller
        if problem.in_advance:
            found = controller.before_noise(live(history, 96 + row.stage, known), energy=row.energy)
        else:
            found = controller.decide(live(history, 97 + row.stage, known), energy=row.energy).controls
        assert found["store"] == pytest.approx(row.store, abs=1e-9)


def test_a_controller_says_when_the_known_future_is_missing():
    history = sales(100)[0]
    controller = socfw.Controller(NEWSVENDOR, SDP(), process=Regression(known=["holiday"]), window=80)
    with pytest.warns(SocfwWarning, match="holiday"):
        controller.before_noise(history)
    with pytest.warns(SocfwWarning, match="'holiday' is empty"):
        Regression(known=["holiday"]).fit(history.assign(holiday=np.nan))
    with pytest.raises(SocfwError, match="no column 'holiday'"):
        controller.before_noise(history[["demand"]])


def test_advice_uses_a_known_column_that_no_memory_reveals():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=240)
    history = pd.DataFrame({"price": 3 + signal + 0.1 * rng.normal(size=240), "signal": signal})
    options = {"methods": {"MPC": MPC()}, "known": ["signal"]}
    advice = socfw.advise(variant(Seller, discount=0.9), history, **options)
    assert advice.choice == "MPC + regression" and advice.gains.loc["process", "gain"] > 0


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: Regression(estimator=Ridge), "an object with fit"),
        (lambda: Regression(known={"holiday": 0}), r"known\['holiday'\]"),
        (lambda: Regression(known=3), "a list of columns"),
        (lambda: Regression().fit([1.0, 2.0, 3.0]), "too short"),
        (lambda: Regression(known=["holliday"]).fit(sales()[0]), "no column 'holliday'.*holiday"),
        (lambda: Regression(known=["holiday"]).fit(np.ones(50)), "needs a DataFrame"),
        (lambda: Regression(estimator=Ridge(alpha=-1)).fit(np.arange(50.0)), r"Ridge.fit\(\) failed"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(SocfwError, match=words):
        call()
