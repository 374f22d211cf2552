"""Instants, from a file to a decision. The references are pandas' own conversions."""

import io

import numpy as np
import pandas as pd
import pytest
from models import build

import socfw
from problems import Battery
from socfw import MPC, SDP, Autoregression, Forecast, Grid, Independent, RecedingHorizon, SocfwError, SocfwWarning
from socfw.io.tables.forecasts import read_forecasts

SMALL = Grid(points=5)
# A zone, and the day before its clocks change: at 02:00, at 01:00, at midnight on either side, and on a Friday.
CHANGES = [
    ("Europe/Berlin", "2024-10-26"),
    ("Europe/Berlin", "2024-03-30"),
    ("Europe/London", "2024-10-26"),
    ("Europe/London", "2024-03-30"),
    ("America/Sao_Paulo", "2018-02-16"),
    ("America/Sao_Paulo", "2017-10-14"),
    ("America/Santiago", "2024-04-05"),
    ("America/Havana", "2024-11-02"),
    ("Asia/Jerusalem", "2024-03-28"),
]


def around(zone, day, frequency="h", before=0, after=3):
    day = pd.Timestamp(day)
    ends = (day + pd.Timedelta(days=shift) for shift in (-before, after))
    return pd.date_range(*ends, freq=frequency, tz=zone, inclusive="left")


def as_file(times, header="time", **columns):
    table = pd.DataFrame({header: times, **(columns or {"price": np.arange(len(times))})})
    return io.StringIO(table.to_csv(index=False))


def iso(times):
    return [time.isoformat() for time in times]


@pytest.mark.parametrize("zone, day", CHANGES)
@pytest.mark.parametrize("frequency", ["h", "15min"])
def test_a_change_of_the_clocks_keeps_the_order_and_every_lag(zone, day, frequency):
    times = around(zone, day, frequency)
    wall, order = times.tz_localize(None), np.arange(len(times), dtype=float)
    histories = {
        "zoned": pd.Series(order, times),
        "on the wall": pd.Series(order, wall),
        "newest first": pd.Series(order, wall)[::-1],
        "text with offsets": pd.Series(order, iso(times)).sample(frac=1, random_state=0),
        "file with offsets": socfw.read_samples(as_file(iso(times))),
        "file on the wall": socfw.read_samples(as_file(wall)),
        "file in UTC": socfw.read_samples(as_file(iso(times.tz_convert("UTC"))), zone=zone),
    }
    for name, history in histories.items():
        rows = Independent("hour").fit(history).history
        assert rows.values[:, 0].tolist() == order.tolist() and rows.follows[1:].all(), name
        assert rows.seasons.tolist() == times.hour.tolist(), name
        if "wall" not in name and "newest" not in name:
            assert (rows.instants == times.tz_convert(None)).all(), name


def test_an_hour_that_is_missing_on_another_night_is_a_gap():
    times = pd.date_range("2024-04-12", periods=96, freq="h").drop(pd.Timestamp("2024-04-14 02:00"))
    assert (~Independent().fit(pd.Series(1.0, times)).history.follows).sum() == 2


def test_resampling_keeps_a_repeated_hour():
    times = around("Europe/Berlin", "2024-10-26", "15min")
    found = socfw.read_samples(as_file(times.tz_localize(None)), resample="hour")
    assert found.price.tolist() == np.arange(len(times)).reshape(-1, 4).mean(axis=1).tolist()


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
def test_british_settlement_periods_change_at_one(day):
    times = around("Europe/London", day, "30min")
    periods = pd.Series(1, times).groupby(times.date).cumsum().to_numpy()
    file = as_file(times.date, "Settlement Date", **{"Settlement Period": periods, "price": np.arange(len(times)) / 2})
    assert socfw.read_samples(file, "price").index.tolist() == times.tz_localize(None).tolist()


@pytest.mark.parametrize("zone, day", CHANGES[::2])
@pytest.mark.parametrize("written", ["UTC", "heading", "Asia/Kolkata", "own"])
def test_each_row_sees_what_was_issued_by_its_instant(zone, day, written):
    """Each row issues its own number as the forecast of the next three, in a file of another zone."""
    times = around(zone, day)
    issues, targets = times[:-3].repeat(3), times[(np.arange(len(times) - 3)[:, None] + [1, 2, 3]).ravel()]
    there = {"own": zone, "heading": "UTC"}.get(written, written)
    stamps = [part.tz_convert(there) for part in (issues, targets)]
    stamps, note = (
        ([part.tz_localize(None) for part in stamps], " (UTC)") if written == "heading" else (map(iso, stamps), "")
    )
    issued, wanted = stamps
    values = np.arange(len(times) - 3).repeat(3) + np.tile([0.1, 0.2, 0.3], len(times) - 3)
    forecast = Forecast(read_forecasts(as_file(issued, f"issue{note}", **{f"target{note}": wanted, "price": values})))
    history = socfw.read_samples(as_file(iso(times)))
    for end in range(20, 52):
        assert forecast.fit(history[:end]).path[:, 0] == pytest.approx([end - 0.9, end + 0.1, end + 0.2, end + 0.3])


def test_forecasts_in_utc_need_the_historys_zone():
    times = around("Europe/Berlin", "2024-06-01")
    table = pd.DataFrame({"issue": times[0], "target": times, "price": np.arange(72.0)})
    in_utc = Forecast(table.assign(issue=times[0].tz_convert("UTC"), target=times.tz_convert("UTC")))
    with pytest.raises(SocfwError, match="zone="):
        in_utc.fit(socfw.read_samples(as_file(times[:48].tz_localize(None))))
    assert in_utc.fit(socfw.read_samples(as_file(times[:48].tz_localize(None)), zone="Europe/Berlin")).path[0, 0] == 48
    with pytest.warns(SocfwWarning, match="taken to be in the forecasts'"):
        assert Forecast(table).fit(pd.Series(1.0, times[:48].tz_localize(None))).path[0, 0] == 48


def test_a_dates_offset_is_kept(tmp_path):
    times = around("Europe/Berlin", "2024-06-01")
    evening = {"price": np.where(times.hour == 18, 90.0, 10.0)}

    def sells(history, date):
        socfw.solve(Battery(capacity=1), Independent("hour").fit(history), solver=SMALL).save(tmp_path / "saved")
        return socfw.load(tmp_path / "saved").policy(charge=1, price=50, date=date).controls["sell"] > 0

    summer = socfw.read_samples(as_file(iso(times), **evening))
    assert sells(summer, "2024-06-09T16:00Z") and not sells(summer, "2024-06-09T15:00Z")
    assert sells(summer, "2024-06-09T17:00+01:00") and not sells(summer, "2024-06-09T17:00")
    # The file never saw the winter's offset, which is then its own local time.
    assert sells(summer, "2024-12-09T18:00+01:00") and not sells(summer, "2024-12-09T17:00+01:00")
    with pytest.warns(SocfwWarning, match="offset of .* is ignored"):
        assert sells(pd.DataFrame(evening, times.tz_localize(None)), "2024-06-09T18:00Z")


@pytest.mark.parametrize("step, start", [("B", "2024-01-01 16:00"), ("ME", "2010-01-31"), ("QE", "2000-03-31 12:00")])
def test_a_row_is_at_its_own_time_of_the_day_or_month(step, start):
    times = pd.date_range(start, periods=42, freq=step)
    for early, seen in ((pd.Timedelta("1min"), 9), (-pd.Timedelta("1min"), 1)):
        table = pd.DataFrame({"issue": [times[0], times[40] - early], "target": times[41], "price": [1.0, 9.0]})
        fitted = Forecast(table).fit(pd.Series(np.arange(40.0), times[:40]))
        assert fitted.path[-1, 0] == seen
    assert Independent().fit(pd.Series(1.0, times[:40])).simulate(2).index.tolist() == times[40:].tolist()


@pytest.mark.parametrize("step", ["D", "B", "W-FRI"])
def test_a_policy_is_in_the_true_month_of_any_year(step):
    times = pd.date_range("2015-01-01", "2018-12-31", freq=step)
    problem = build(
        discount=0.1,
        noises=("month",),
        states={"x": socfw.State(0, 1, initial=0)},
        controls={},
        transition=lambda s: {"x": s.x},
        objective=lambda s: s.month,
    )
    solution = socfw.solve(problem, Independent("month").fit(pd.Series(1.0 * times.month, times)), solver=SMALL)
    later = pd.date_range("2020-01-01", "2023-12-31", freq=step)
    edges = later[(later.day <= 2) | (later.day >= 29)]
    assert [solution.distribution(x=0, date=date).mean[0] for date in edges] == pytest.approx(edges.month.tolist())


DAY = build(
    sense="max",
    horizon=socfw.Finite(24),
    noises=("price",),
    states={"stock": socfw.State(0, 1, initial=1)},
    controls={"sell": socfw.Control(0, 1)},
    transition=lambda s: {"stock": s.stock - s.sell},
    objective=lambda s: s.price * s.sell + 1,
    terminal=lambda s: 1000 * s.stock,
)


@pytest.mark.parametrize("zone, day", CHANGES)
@pytest.mark.parametrize("naive", [False, True])
def test_a_finite_day_has_its_own_hours_and_one_end(zone, day, naive):
    times = around(zone, day, before=2)
    history = pd.Series(5.0 + np.arange(len(times)) % 3, times.tz_localize(None) if naive else times)
    methods = {"grid": (SDP(), SMALL), "plan": (MPC(), RecedingHorizon(lookahead=24), Autoregression())}
    result = socfw.backtest(DAY, dict(list(methods.items())[: 1 + naive]), history, window=48, nodes="hour", step=24)
    hours = pd.Series(1, times).groupby(times.date).sum().to_numpy()[2:]
    assert set(hours) != {24} and (result.episodes.to_numpy().T == pytest.approx(np.tile(1000 + hours, (2 + naive, 1))))


def test_a_day_with_missing_rows_is_left_out_and_step_counts_rows():
    times = pd.date_range("2024-01-01", periods=24 * 12, freq="h")
    history, options = pd.Series(5.0 + np.arange(len(times)) % 3, times), {"window": 48, "nodes": "hour"}
    for step, days in ((24, range(3, 13)), (72, [3, 6, 9, 12])):
        result = socfw.backtest(DAY, {"a": (SDP(), SMALL)}, history, step=step, refit="never", **options)
        assert result.episodes.index.day.tolist() == list(days)
    with pytest.warns(SocfwWarning, match="1 episode.* first begins at 2024-01-05"):
        result = socfw.backtest(DAY, {"a": (SDP(), SMALL)}, history.drop(times[100]), refit="never", **options)
    assert len(result.episodes) == 9 and (result.episodes == 1024).all(axis=None)


@pytest.mark.parametrize(
    "first, then, words",
    [
        ("h", "15min", "15 minutes apart"),
        ("15min", "h", "1 hour apart"),
        ("B", "D", "include weekends"),
        ("D", "MS", "1 month"),
    ],
)
def test_a_time_step_that_changes_part_way_is_refused(first, then, words):
    early = pd.date_range("2024-01-01", periods=300, freq=first)
    times = early.append(pd.date_range(early[-1], periods=40, freq=then)[1:])
    history = pd.Series(np.random.default_rng(0).random(len(times)), times)
    if first != "B":  # as a whole, those rows are calendar days with gaps
        with pytest.raises(SocfwError, match=words):
            Autoregression().fit(history)
    stock = build(
        **{name: getattr(DAY, name) for name in ("states", "controls", "noises", "transition", "objective")},
        discount=0.5,
    )
    with pytest.raises(SocfwError, match=words):
        socfw.backtest(stock, {"a": (SDP(), SMALL, Autoregression())}, history)
    with pytest.warns(SocfwWarning, match=words):
        socfw.backtest(stock, {"a": (SDP(), SMALL)}, history, refit="never", step=100)
