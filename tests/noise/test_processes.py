"""Fitting processes. Histories are drawn here, without socfw."""

import numpy as np
import pandas as pd
import pytest
from models import Smoothing, persistent
from scipy import signal, stats

import socfw
from socfw import Autoregression, Forecast, Independent, MarkovChain, SocfwError, SocfwWarning


def filtered(slopes, shocks):
    return signal.lfilter([1], [1, *(-np.array(slopes))], shocks)


@pytest.mark.parametrize("slopes", [[0.8], [-0.5], [1.1, -0.3], [0.3, 0.2, 0.25]])
@pytest.mark.parametrize("form", ["additive", "log"])
def test_fits_recover_known_coefficients(slopes, form):
    values = 2 + filtered(slopes, np.random.default_rng(1).normal(0, 0.1, 20_000))
    fitted = Autoregression(len(slopes), form=form).fit(np.exp(values) if form == "log" else values)
    assert fitted.coefficients.ravel() == pytest.approx(slopes, abs=0.02)
    assert fitted.means.item() == pytest.approx(2, abs=0.02)
    assert fitted.innovations[0].values.std() == pytest.approx(0.1, rel=0.03)
    assert np.abs(fitted.autocorrelation()).max() < 0.03


def test_a_seasonal_multiplicative_fit_recovers_each_months_coefficient():
    months, rng = np.arange(12), np.random.default_rng(0)
    means, slopes, ratio, values = 50 + 30 * np.cos(months / 2), 0.45 + 0.35 * np.sin(months), 1.0, []
    for month in np.tile(months, 500):
        ratio = (1 + slopes[month] * (ratio - 1)) * rng.uniform(0.6, 1.4)
        values.append(means[month] * ratio)
    history = pd.Series(values, index=pd.period_range("1700-01", periods=len(values), freq="M"))
    fitted = Autoregression(season="month", form="multiplicative").fit(history)
    assert fitted.coefficients.ravel() == pytest.approx(slopes, abs=0.12)
    assert fitted.means.ravel() == pytest.approx(means, rel=0.05)
    assert (fitted.simulate(600, paths=20).to_numpy() > 0).all()


def test_seasons_with_few_rows_share_one_coefficient_unless_they_differ():
    fitted = Autoregression(season="hour").fit(persistent(24 * 12, 0.7, frequency="h"))
    assert np.ptp(fitted.coefficients) < 0.25 and fitted.coefficients.mean() == pytest.approx(0.7, abs=0.12)
    sparse = Autoregression(season="hour of the week").fit(persistent(168 * 3, 0.7, frequency="h"))
    assert np.ptp(sparse.coefficients) == 0 and min(len(given.values) for given in sparse.innovations) >= 8


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("form", ["additive", "multiplicative", "log"])
def test_a_fit_to_an_explosive_history_is_stable(order, form):
    history = 1.08 ** np.arange(60) * np.random.default_rng(0).uniform(0.98, 1.02, 60)
    slopes = Autoregression(order, form=form).fit(history).coefficients.ravel()
    assert np.abs(np.roots([1, *-slopes])).max() < 1


def test_vector_noise_keeps_its_joint_innovations():
    shocks = stats.multivariate_normal(cov=[[1, -0.9], [-0.9, 1]]).rvs(5000, random_state=0)
    history = pd.DataFrame({"a": filtered([0.9], shocks[:, 0]), "b": 7 + filtered([0.2], shocks[:, 1])})
    fitted = Autoregression().fit(history)
    assert fitted.coefficients.ravel() == pytest.approx([0.9, 0.2], abs=0.03)
    assert np.corrcoef(fitted.innovations[0].values.T)[0, 1] == pytest.approx(-0.9, abs=0.02)
    assert list(fitted.simulate(3)) == ["a", "b"]


def test_a_gap_breaks_a_lag():
    """Within a year the rows persist; across the missing years they would seem to jump."""
    dates = pd.DatetimeIndex(np.concatenate([pd.date_range(f"{y}-01", periods=12, freq="MS") for y in (2001, 2003)]))
    fitted = Autoregression().fit(pd.Series(np.repeat([1.0, 3.0], 12), index=dates))
    assert np.abs(fitted.innovations[0].values).max() < 0.01 and len(fitted.innovations[0].values) == 22
    assert "1 gap" in str(fitted)
    assert MarkovChain(2).fit(pd.Series(np.repeat([1.0, 3.0], 12), index=dates)).matrices[0].tolist() == [
        [1, 0],
        [0, 1],
    ]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("frequency", ["h", "15min", "D"])
@pytest.mark.parametrize("naive", [False, True])
def test_a_clock_change_breaks_nothing(zone, frequency, naive):
    dates = pd.date_range("2024-03-01", "2024-11-20", freq=frequency, tz=zone)
    history = pd.Series(dates.hour + dates.day_of_week / 10, index=dates.tz_localize(None) if naive else dates)
    fitted = Independent("weekday" if frequency == "D" else "hour").fit(history)
    assert fitted.history.follows[1:].all() and np.array_equal(fitted.history.values[:, 0], history)
    assert frequency == "D" or all((given.values // 1 == hour).all() for hour, given in enumerate(fitted.innovations))


@pytest.mark.parametrize(
    "season, frequency, expected",
    [
        ("hour", "30min", lambda dates: dates.hour),
        ("weekday", "B", lambda dates: dates.day_of_week),
        ("hour_of_week", "h", lambda dates: 24 * dates.day_of_week + dates.hour),
        ("week", "W-FRI", lambda dates: np.minimum((dates.day_of_year - 1) // 7, 51)),
        ("month", "ME", lambda dates: dates.month - 1),
        ("month", "D", lambda dates: dates.month - 1),
        ("quarter", "QS-FEB", lambda dates: dates.quarter - 1),
    ],
)
def test_seasons_come_from_the_dates(season, frequency, expected):
    history = persistent(800, frequency=frequency, start="1999-05-17")
    fitted = Independent(season).fit(history[::-1])
    assert fitted.history.seasons.tolist() == list(expected(history.index)) and fitted.history.follows[1:].all()
    future = fitted.simulate(30).index
    later = pd.date_range(history.index[-1], periods=31, freq=frequency)[1:]
    assert list(expected(future)) == list(expected(later))


def test_a_chain_recovers_its_matrix_and_simulates_it():
    matrix, rng, path = np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.3, 0.2, 0.5]]), np.random.default_rng(0), [0]
    for draw in rng.random(20_000):
        path.append(int(matrix[path[-1]].cumsum().searchsorted(draw)))
    fitted = MarkovChain(3).fit(np.array([1.0, 4.0, 9.0])[path] + rng.normal(0, 0.2, len(path)))
    assert fitted.matrices[0] == pytest.approx(matrix, abs=0.02)
    assert fitted.levels.ravel() == pytest.approx([1, 4, 9], abs=0.02)
    assert MarkovChain(3).fit(fitted.simulate(20_000)).matrices[0] == pytest.approx(matrix, abs=0.03)


@pytest.mark.parametrize(
    "process",
    [Autoregression(2, "weekday", form) for form in ("additive", "multiplicative", "log")]
    + [MarkovChain(4, "weekday"), Independent("weekday"), Smoothing()],
    ids=repr,
)
def test_the_conditional_mean_is_the_mean_of_the_paths(process):
    fitted = process.fit(np.exp(persistent(300, 0.8, level=0.0, spread=0.25)))
    paths = fitted.simulate(6, paths=20_000).iloc[:, 0].unstack(0)
    expected = fitted.expected(fitted.latest, fitted.seasons_from(fitted.now, 6))[:, 0]
    assert expected == pytest.approx(paths.mean(axis=1).to_numpy(), rel=0.02)
    assert len(fitted.plot().lines) == 3 and "Autocorrelation left" in str(fitted)


def test_a_fit_leaves_the_original_alone_and_shows_what_it_missed():
    process = Autoregression()
    fitted = process.fit(filtered([0.2, 0.7], np.random.default_rng(0).normal(size=3000)))
    assert not process.fitted and str(process) == "Autoregression()"
    assert np.abs(fitted.autocorrelation()[:2]).min() > 0.3 and f"{fitted.coefficients.item():.4g}" in str(fitted)


def test_a_forecast_reads_only_what_was_issued():
    history = persistent(10, frequency="h", start="2024-01-01")
    table = pd.DataFrame(
        [
            ("2024-01-01 10:00", "2024-01-01 11:00", 2.0),
            ("2024-01-01 06:00", "2024-01-01 10:00", 1.0),
            ("2024-01-01 06:00", "2024-01-01 11:00", 7.0),
            ("2024-01-01 10:01", "2024-01-01 11:00", 8.0),
            ("2024-01-01 11:00", "2024-01-01 12:00", 9.0),
        ]
    )
    assert Forecast(table).fit(history).path.ravel().tolist() == [1, 2]
    assert Forecast(table.set_axis(["issued", "target", "v"], axis=1).iloc[:, [1, 0, 2]]).fit(history).path.size == 2
    assert Forecast(lambda past: past.iloc[-2:] + 1).fit(history).path.ravel() == pytest.approx(history[-2:] + 1)
    with pytest.warns(SocfwWarning, match="No forecast was issued"):
        Forecast(table).fit(persistent(10, frequency="h", start="2024-02-01"))


def test_a_forecast_learns_whether_its_errors_persist():
    history = persistent(600, 0.9)
    assert Forecast(50).fit(history).error_persistence == pytest.approx(0.9, abs=0.15)
    best = Forecast(lambda past: 3 + (past.iloc[-1, 0] - 3) * 0.9 ** np.arange(1, 4)).fit(history)
    assert best.error_persistence == 0
    assert best.expected(best.latest, [0] * 8)[:, 0] == pytest.approx(
        3 + (history.iloc[-1] - 3) * 0.9 ** np.arange(1, 9),
        abs=0.15,  # past the third, the mean and the slope are estimates
    )


def test_methods_that_take_one_point_only_are_called_by_row():
    class ByPoint(Smoothing):
        def noise(self, memory, innovation, season):
            return memory[0] * innovation[0]

        def innovation(self, memory, noise, season):
            return [noise[0] / memory[0]]

        def remember(self, memory, noise, season):
            return memory[0] + self.weight * (noise[0] - memory[0])

    a, b = (kind().fit(persistent(50)) for kind in (Smoothing, ByPoint))
    assert np.allclose(a.simulate(5, paths=3), b.simulate(5, paths=3)) and a.latest == pytest.approx(b.latest)


class Inconsistent(Smoothing):
    def noise(self, memory, innovation, season):
        return memory + innovation


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: Autoregression().fit([1.0, 2.0]), "too short"),
        (lambda: Autoregression(5).fit(persistent(12)), "too short"),
        (lambda: Autoregression(season="month").fit(persistent(100)), "too short for the season"),
        (lambda: MarkovChain(8).fit(persistent(10)), "too short"),
        (lambda: Forecast(24).fit(persistent(10)), "too short"),
        (lambda: Autoregression(form="log").fit(persistent(30).where(lambda v: v.index.day != 9, 0)), "2021-01-09"),
        (lambda: Autoregression(form="multiplicative").fit(persistent(30) - 3), "non-negative"),
        (lambda: Autoregression(season="hour").fit(persistent(100)), "1 day apart"),
        (lambda: Autoregression(season="hour").fit(np.arange(100.0)), "season=24"),
        (lambda: Autoregression(season="hours"), "Did you mean 'hour'"),
        (lambda: Autoregression(form="logs"), "Did you mean 'log'"),
        (lambda: Autoregression().fit(pd.concat([persistent(30)] * 2)), "date of another"),
        (lambda: Autoregression().fit(stats.norm()), "not to a distribution"),
        (lambda: Autoregression().fit([1, np.nan, 2, 3, 4]), "NaN"),
        (lambda: Forecast(pd.DataFrame({"a": [1], "b": [2], "c": [3]})), "issue time"),
        (lambda: Forecast(lambda past: past["absent"]).fit(persistent(9)), "KeyError"),
        (lambda: Autoregression().simulate(3), "not fitted"),
        (lambda: Inconsistent().fit(persistent(20)), "must undo"),
        (lambda: socfw.Process(), "abstract"),
    ],
)
def test_bad_input_gets_a_clear_error(make, words):
    with pytest.raises(SocfwError, match=words):
        make()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Asia/Tokyo"])
def test_times_in_another_zone_are_the_same_instants(zone, tmp_path):
    from problems import Battery

    times = pd.date_range("2024-01-01", periods=24 * 5, freq="h", tz=zone)
    history, utc = pd.Series(np.arange(96.0), index=times[:96]), times.tz_convert("UTC")
    table = pd.DataFrame({"issue": times.floor("D").tz_convert("UTC"), "target": utc, "value": np.arange(120.0)})
    assert Forecast(table).fit(history).path.ravel().tolist() == list(range(96, 120))
    with pytest.raises(SocfwError, match="Give both a zone"):
        Forecast(table).fit(history.tz_localize(None))
    evening = pd.Series(np.where(times.hour == 18, 90.0, 10.0), index=times)
    socfw.solve(Battery(capacity=1), Independent("hour").fit(evening), solver=socfw.Grid(points=5)).save(
        tmp_path / "saved"
    )
    policy = socfw.load(tmp_path / "saved").policy
    sold = [float(policy(charge=1, price=50, date=utc[hour]).controls["sell"]) for hour in (17, 18)]
    assert sold == pytest.approx([0, 0.95])
    with pytest.raises(SocfwError, match="at node 18, not 3"):
        policy(charge=1, price=50, date=utc[18], node=3)


def test_dates_as_text_are_read_or_warned_of():
    history = persistent(50)
    as_text = history.set_axis(history.index.strftime("%Y-%m-%d"))[::-1]
    assert Autoregression().fit(as_text).history.values[:, 0].tolist() == history.tolist()
    with pytest.warns(SocfwWarning, match="dates are text"):
        Autoregression().fit(history.set_axis(history.index.strftime("%d/%m/%Y")))


def test_a_fitted_process_that_is_fitted_again_still_remembers_row_by_row():
    class Peak(socfw.Process):
        memory, lags = socfw.State(initial=0), 1

        def noise(self, memory, innovation, season):
            return memory + innovation

        def innovation(self, memory, noise, season):
            return noise - memory

        def remember(self, memory, noise, season):
            return 0 * noise + np.max(noise)  # on several rows at once, this would mix them

    assert Peak().fit([1, 2, 3]).fit([5, 9, 4]).latest.tolist() == [4]
