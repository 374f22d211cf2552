"""The commands read a file as it comes, and a saved controller reads a later one in the same way."""

import json
from pathlib import Path

import numpy as np
import pandas as pd


def printed(run, line):
    code, out, error = run(f"{line} --json")
    assert code == 0, error
    return json.loads(out)


def test_hours_across_are_one_series_for_one_noise(run):
    prices = np.random.default_rng(0).exponential(size=72).round(2)
    pd.Series(prices, pd.date_range("2024-06-13", periods=72, freq="h"), name="value").to_csv("long.csv")
    pd.DataFrame(prices.reshape(3, 24), pd.date_range("2024-06-13", periods=3), range(1, 25)).to_csv("wide.csv")
    assert "'1' to '24' as the periods" in run("solve rosp --data wide.csv --points 21 --save saved")[2]
    for command in ("solve rosp --points 21", "decide saved stock=1"):
        wide, long = (printed(run, f"{command} --data {name}.csv") for name in ("wide", "long"))
        assert wide["objective"] == long["objective"]
    assert wide["date"] == "2024-06-15 23:00"


def test_a_log_of_events_is_refused_until_it_is_summed(run):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-06-03") + pd.to_timedelta(np.sort(rng.choice(10 * 1440, 80, replace=False)), "min")
    pd.Series(1, times, name="Sold").to_csv("till.csv")
    code, _, error = run("backtest rosp --data till.csv")
    assert code == 2 and "--resample day:sum" in error.split("Error:")[1]
    printed(run, "solve rosp --data till.csv --resample day:sum --points 21 --save saved")
    # These few rows look like an hourly series whose last day is incomplete.
    hours = [*pd.date_range("2024-06-13", periods=49, freq="h")]
    Path("later.csv").write_text("Time,Sold\n" + "".join(f"{hour},1\n" for hour in hours))
    assert printed(run, "decide saved stock=1 --data later.csv")["date"] == "2024-06-15"
