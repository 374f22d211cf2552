"""What a controller does with the histories and arguments of daily use."""

import numpy as np
import pandas as pd
import pytest
from models import FIXTURES, Seller, Smoothing, Storage, persistent, variant

import socfw
from problems import Battery
from socfw import MPC, SDP, Autoregression, Forecast, Grid, RecedingHorizon, SocfwError, SocfwWarning

SMALL = Grid(points=7)
pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated:socfw.SocfwWarning")


def prices(days=6, frequency="h"):
    rows = 50 + 10 * (persistent(24 * days, 0.8, frequency=frequency) - 3)
    return (rows + 30 * (rows.index.hour == 18)).tz_localize("Europe/Berlin")


@pytest.fixture
def trained():
    controller = socfw.Controller(Battery(discount=0.9), SDP(), SMALL, process=Autoregression(season="hour"), window=72)
    controller.decide(prices()[:100], charge=1.0)
    return controller


def test_a_gap_at_the_end_is_warned_of(trained):
    history = prices()[:110]
    with pytest.warns(SocfwWarning, match="gap between 2021-01-08 10:00 and 2021-01-08 13:00"):
        trained.decide(history.drop(history.index[-3:-1]), charge=1.0)
    with pytest.warns(SocfwWarning, match="2 row.* this decision is for 2021-01-08 11:00"):
        found = trained.decide(history.where(history.index < history.index[-2]), charge=1.0)
    assert found == trained.decide(history[:-2], charge=1.0)


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda rows: rows.resample("15min").ffill(), "15 minutes apart.*--resample hour"),
        (lambda rows: rows[::2], "2 hours apart, but the controller was trained on rows 1 hour apart"),
        (lambda rows: pd.concat([rows[:-3], rows[-3:].resample("15min").ffill()]), "from 2021-01-09 21:00 they are 15"),
        (lambda rows: pd.concat([rows, rows[-1:].shift(freq="15min")]), "both in the stage of"),
        (lambda rows: rows.to_numpy(), "this history has none"),
        (lambda rows: rows.astype(str) + " EUR", "must be numbers"),
        (lambda rows: rows * np.nan, "no row with a value"),
        (lambda rows: rows[:0], "at least one"),
    ],
)
def test_another_kind_of_history_is_refused(trained, change, words):
    with pytest.raises(SocfwError, match=words):
        trained.decide(change(prices()), charge=1.0)
    assert trained.decide(prices()[:100], charge=1.0).controls


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_other_units_are_warned_of(trained, factor):
    history = prices()[:120]
    with pytest.warns(SocfwWarning, match="far outside the range"):
        trained.decide(history.where(history.index < history.index[110], factor * history), charge=1.0)
    with pytest.warns(SocfwWarning, match="far outside what the controller was last trained on"):
        trained.decide(factor * history, charge=1.0)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"charge": 1, "price": 50}, "finds 'price' from the history"),
        ({"charge": 1, "past": [50]}, "finds 'past'"),
        ({"charge": 1, "node": 5}, "at node 3, not 5"),
        ({"charge": 9}, "within its bounds"),
        ({"chrage": 1}, "Did you mean 'charge'"),
        ({}, "charge"),
    ],
)
def test_an_argument_that_cannot_be_used_is_refused(trained, arguments, words):
    with pytest.raises(SocfwError, match=words):
        trained.decide(prices()[:100], **arguments)


def test_the_same_instants_in_any_zone_or_order_give_one_decision(trained):
    history = prices()[:114]  # to 17:00, when it pays to buy for the evening
    expected = trained.decide(history, charge=0.0)
    assert expected.controls["buy"] == 1 and trained.decided_on == "2021-01-08 17:00"
    for same in (history.tz_convert("UTC"), history.tz_localize(None), history[::-1], history.to_frame("Price")):
        assert trained.decide(same, charge=0.0) == expected


def test_a_short_file_is_decided_by_the_fit_at_hand(trained):
    history = prices(8)
    assert trained.decide(history[110:114], charge=0.0) == trained.decide(history[:114], charge=0.0)
    with pytest.warns(SocfwWarning, match="too short to train on"):
        trained.decide(history[150:], charge=0.0)
    with pytest.raises(SocfwError, match="too few for a window of 72"):
        socfw.Controller(Battery(), window=72).decide(history[:72], charge=0.0)


def test_it_solves_only_when_a_refit_is_due_or_its_rows_were_revised(tmp_path):
    solves = []

    class Counted(SDP):
        def belief(self, data, node):
            solves.append(data.values[:, 0].tolist())
            return super().belief(data, node)

    history, controller = np.arange(1.0, 21), socfw.Controller(Storage(), Counted(), SMALL, window=8, refit_every=5)
    for end in range(9, 21):
        controller.decide(history[:end], stock=1.0)
        controller.save(tmp_path / "saved")
        controller = socfw.load(tmp_path / "saved", Storage(), method=Counted()).controller
    assert solves == [list(range(first, first + 8)) for first in (1, 6, 11)]
    history[12] = 12.5
    controller.decide(history, stock=1.0)
    assert solves[3] == [11, 12, 12.5, *range(14, 19)]
    with pytest.raises(SocfwError, match="was not saved"):
        socfw.load(tmp_path / "saved", Storage()).controller.decide(history, stock=1.0)


def test_never_keeps_its_fit_on_a_later_excerpt():
    history, controller = persistent(90), socfw.Controller(Seller(), SDP(), SMALL, refit="never")
    expected = controller.decide(history, stock=2.0)
    first = controller.solution
    assert controller.decide(history[50:], stock=2.0) == expected and controller.solution is first


def test_any_solution_has_a_controller_that_finds_the_node_and_the_memory(tmp_path):
    history = prices()
    solution = socfw.solve(Battery(discount=0.9), Autoregression(2, "hour").fit(history[:96]), solver=Grid(points=5))
    solution.save(tmp_path / "saved")
    for end in (113, 115):
        expected = solution.policy(
            charge=2.0, price=history.iloc[end - 1], node=(end - 1) % 24, past=history[: end - 1]
        )
        found = socfw.load(tmp_path / "saved").controller.decide(history[:end], charge=2.0)
        assert found.controls == pytest.approx(expected.controls)
    old = socfw.load(FIXTURES / "grid-v1.socfw")
    assert old.controller.decide([1.0, 0.6], stock=0.5).controls == old.policy(stock=0.5, price=0.6).controls


def test_a_saved_forecast_plans_on_the_past_that_it_is_given(tmp_path):
    history, plan = prices(), RecedingHorizon(lookahead=12)
    socfw.solve(Battery(), Forecast(24).fit(history[:72]), MPC(), plan).save(tmp_path / "saved")
    policy, today = socfw.load(tmp_path / "saved").policy, {"charge": 0.0, "price": 60.0, "date": history.index[100]}
    flat = pd.Series(60.0, history.index[:100])
    assert policy(**today, past=flat).controls["buy"] == 0
    assert policy(**today, past=flat.where(flat.index != flat.index[77], 200.0)).controls["buy"] == 1
    with pytest.warns(SocfwWarning, match="does not cover 2021-01-08 04:00"):
        policy(**today)
    with pytest.warns(SocfwWarning, match="past= has only 3"):
        policy(**today, past=flat[-3:])
    on_grid = socfw.solve(Battery(discount=0.9), Forecast(24).fit(history[:72]), SDP(), SMALL)
    with pytest.warns(SocfwWarning, match="past= is not used"):
        on_grid.policy(**today, past=flat)
    with pytest.warns(SocfwWarning, match="does not cover"):
        on_grid.controller.decide(history[:101], charge=0.0)


def test_a_forecasts_function_is_asked_for_again_and_a_newer_table_is_taken(tmp_path):
    history, path, plan = persistent(40), tmp_path / "saved", RecedingHorizon(lookahead=4)
    controller = socfw.Controller(Seller(), MPC(), plan, process=Forecast(lambda past: [3.0]))
    controller.decide(history, stock=1.0)
    controller.save(path)
    with pytest.raises(SocfwError, match="Pass it again"):
        socfw.load(path, Seller()).controller.decide(history, stock=1.0)

    def tomorrow(value):
        days = history.index
        return Forecast(pd.DataFrame({"issue": days, "target": days + pd.Timedelta(days=1), "price": value}))

    controller = socfw.Controller(Seller(), MPC(), plan, process=tomorrow(0.1))
    assert controller.decide(history, stock=1.0).controls["keep"] == 0
    controller.save(path)
    for rows in (history, history[-3:]):
        assert (
            socfw.load(path, Seller(), process=tomorrow(50.0)).controller.decide(rows, stock=1.0).controls["keep"] == 2
        )


def test_a_rule_that_peeks_gives_no_early_control():
    class Peeks(socfw.Policy):
        def decide(self, s):
            return {"keep": s.stock * (s.price < 3)}

    problem = variant(controls={"keep": socfw.Control(0, 1, before_noise=True)})
    with pytest.raises(SocfwError, match="reads the noise"):
        socfw.Controller(problem, Peeks()).before_noise(persistent(30), stock=1.0)
    with pytest.raises(SocfwError, match="no Control"):
        socfw.Controller(Storage(), Peeks()).before_noise(persistent(30), stock=1.0)


def test_a_users_code_cannot_edit_the_history():
    def scribble(past):
        past.iloc[:] = 0.0
        return [3.0]

    class Scribbles(Smoothing):
        def estimate(self, history):
            history.values[:] = 1.0
            super().estimate(history)

    class Rules(Seller):
        def baseline_rules(self, data):
            data[0].values[:] = -1.0
            return {}

    history = persistent(40)
    methods = {"function": (MPC(), Forecast(scribble)), "process": (SDP(), SMALL, Scribbles()), "plain": (SDP(), SMALL)}

    played = socfw.backtest(Rules(), methods, history, stages=10, step=10).decisions
    assert history.equals(persistent(40)) and played.price.tolist() == history[played.date].tolist()


class Guess(socfw.Problem):
    """The best guess of the coming noise is its mean."""

    discount, noises, states = 0.5, ("y",), {}
    controls = {"guess": socfw.Control(0, 200, integer=True, before_noise=True)}

    def __init__(self, cycle=1):
        self.horizon = socfw.Periodic(cycle)

    def transition(self, s):
        return {}

    def objective(self, s):
        return (s.guess - s.y) ** 2


def test_one_offset_does_not_tell_when_the_clocks_change():
    hours = pd.date_range("2025-03-19", periods=290, freq="h", tz="Europe/Berlin")
    history, controller = pd.Series(5.0 * hours.hour, hours), socfw.Controller(Guess(24), window=240, refit="never")
    assert controller.before_noise(history[:250].tz_convert("+01:00"))["guess"] == 5 * hours[250].hour
    for rows in (history[:285].tz_convert("UTC"), history[:266].tz_convert("+01:00")):
        with pytest.warns(SocfwWarning, match="clocks may have changed"):
            controller.before_noise(rows)
    assert controller.before_noise(history[:285])["guess"] == 5 * hours[285].hour


def test_a_weekend_among_business_days_is_named():
    days = pd.bdate_range("2025-01-06", periods=106)
    history, controller = pd.Series(10.0 * days.day_of_week, days), socfw.Controller(Guess(5), window=100)
    assert controller.before_noise(history[:105])["guess"] == 0
    stray = pd.concat([history, pd.Series([50.0], [pd.Timestamp("2025-05-31")])]).sort_index()
    for rows in (stray[:-1], stray):
        with pytest.raises(SocfwError, match="2025-05-31 is at a weekend"):
            controller.before_noise(rows)


def test_early_controls_warn_of_missing_rows_at_the_end():
    history = pd.Series(np.r_[np.full(30, 7.0), [np.nan] * 3], pd.date_range("2025-01-01", periods=33))
    assert socfw.Controller(Guess()).before_noise(history[:31])["guess"] == 7
    with pytest.warns(SocfwWarning, match="3 rows that miss a value.*2025-01-31"):
        socfw.Controller(Guess()).before_noise(history)


@pytest.mark.filterwarnings("ignore:.*has a gap:socfw.SocfwWarning")
def test_a_later_date_reads_its_own_known_row():
    rng, days = np.random.default_rng(0), pd.date_range("2025-01-01", periods=162)
    holiday = np.r_[rng.random(160) < 0.3, 0, 1]
    history = pd.DataFrame({"y": np.r_[(20 + 40 * holiday + rng.normal(size=162))[:160], np.nan, np.nan]}, days)
    controller = socfw.Controller(Guess(), process=socfw.Regression(known=["holiday"]), window=160)
    guesses = [
        controller.before_noise(history.assign(holiday=holiday), date=day)["guess"] for day in days[[-2, -1, -2]]
    ]
    assert guesses == pytest.approx([20, 60, 20], abs=3)
