"""The built-in problems that follow a history's time step, and the shop."""

import numpy as np
import pandas as pd
import pytest

import socfw
from problems import Battery, HomeBattery, Shop

pytestmark = pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")


def days_of(frequency, count=4):
    return pd.date_range("2024-01-01", pd.Timestamp("2024-01-01") + pd.Timedelta(days=count), freq=frequency)[:-1]


@pytest.mark.parametrize("frequency, season", [("h", "hour"), ("30min", "half_hour"), ("15min", "quarter_hour")])
def test_a_battery_earns_the_same_at_any_time_step(frequency, season):
    """It has two cheap hours a day, in which it can buy only two of its four units."""
    dates = days_of(frequency)
    prices, battery = pd.Series(np.where(dates.hour < 2, 10.0, 50.0), dates), Battery(efficiency=1, wear_cost=5)
    methods, day = (
        {"MPC": (socfw.MPC(), socfw.RecedingHorizon(lookahead=len(dates) // 4), socfw.Independent(season))},
        len(dates) // 4,
    )
    result = socfw.backtest(battery, methods, prices, window=3 * day, stages=day)
    assert result.decisions["objective"].sum() == pytest.approx(2 * (50 - 10 - 5))
    assert result.decisions["buy"].max() == pytest.approx(1)


@pytest.mark.parametrize("in_advance", [False, True])
def test_a_home_battery_moves_the_noons_surplus_to_the_evening(in_advance):
    dates = days_of("30min")
    history = pd.DataFrame({"load": 2.0 * (dates.hour == 19), "sun": 3.0 * (dates.hour == 12)}, dates)
    home = HomeBattery(tariff=0.3, export_price=0.05, efficiency=0.9, in_advance=in_advance)
    result = socfw.backtest(home, {"MPC": (socfw.MPC(), socfw.Forecast(48))}, history, window=144, stages=48)
    assert result.decisions["objective"].sum() == pytest.approx(-0.05 * (3 - 2 / 0.9**2), abs=1e-5)


@pytest.mark.parametrize("lead_time", [0, 1, 2])
def test_the_shops_order_arrives_after_its_lead_time(lead_time):
    """With a certain demand of three, only the first stages go short."""
    shop = Shop(lead_time=lead_time, capacity=4, largest_order=4, discount=0.5, unit_cost=0.25)
    lost = sum(4 * 3 * 0.5**stage for stage in range(lead_time))
    assert socfw.solve(shop, [3]).objective == pytest.approx(lost + 0.25 * 3 / (1 - 0.5), rel=1e-3)


def test_the_day_of_the_year_keeps_its_date_through_a_leap_year():
    dates = pd.date_range("2021-01-01", "2024-12-24")
    process = socfw.Independent("day_of_year").fit(pd.Series(9.0 * ((dates.month == 12) & (dates.day == 25)), dates))
    assert np.ravel(process.simulate(3)).tolist() == [9, 0, 0]


@pytest.mark.parametrize("step", [2, 6])
def test_a_day_of_twelve_or_four_rows_is_no_year(step):
    dates = days_of(f"{step}h")[1:]
    prices, day = pd.Series(np.where(dates.hour == 0, 10.0, 50.0), dates), 24 // step
    battery, sizes = Battery(efficiency=1, capacity=step), {"window": 2 * day - 1, "stages": day, "step": day}
    assert socfw.backtest(battery, {"SDP": socfw.SDP()}, prices, **sizes).decisions["buy"].max() == pytest.approx(1)


def test_a_battery_cannot_make_energy_or_mistake_its_step():
    for kind in (Battery, HomeBattery):
        with pytest.raises(socfw.SocfwError, match="efficiency"):
            kind(efficiency=95)
    with pytest.warns(socfw.SocfwWarning, match="step=0.25"):
        Battery(hours=168).at_step(0.25)
