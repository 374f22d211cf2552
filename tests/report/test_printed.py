"""What a result says when it is printed."""

import re

import pandas as pd
import pytest
from models import SellAll

import socfw
from problems import Shop
from socfw.studies.sections import Section


class Order(socfw.Policy):
    def __init__(self, units):
        self.units = units

    def decide(self, s):
        return {"order": self.units}


FRESH, DEMAND = Shop(capacity=0, lead_time=0, discount=0.5), [2, 6] * 10


def test_a_cost_is_told_in_money_beside_the_rule_and_foresight():
    result = socfw.backtest(FRESH, {"three": Order(3)}, DEMAND, window=4, stages=1, step=1)
    # Three units leave 1 over, or 3 short at 4 each. The myopic rule orders 6, and half the time has 4 over.
    assert "three cost 6.5 in an episode. The simple rule 'myopic' cost 2, and perfect foresight 0." in result.verdict
    assert "%" not in result.verdict.partition("On average")[2]


@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
def test_a_failures_reason_is_below_the_table_and_all_fits_a_terminal():
    methods = {"SDP " + "with a very long name " * 4: Order(3), "broken": SellAll()}
    result = socfw.backtest(FRESH, methods, DEMAND, window=4, stages=1, step=1)
    for section in result.sections() + result.head_to_head() + result.in_one_run():
        assert max(map(len, str(section).splitlines())) <= 80 and "no control" not in section.table.to_string()
    assert "broken failed in 16 episodes" in repr(result) and "no control" in result.in_one_run()[0].reasons[0]
    assert "SDP (stochastic dynamic programming)" in repr(result) and "(model predictive" not in repr(result)


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1, 1e6, 1e20])
def test_a_printed_column_keeps_its_numbers_at_any_scale(scale):
    values = [1.2345 * scale, -0.5 * scale]
    text = str(Section("Totals", pd.DataFrame({"method": ["a", "b"], "total": values})))
    shown = [float(number.replace(",", "")) for number in re.findall(r"^[ab] +(\S+)$", text, re.MULTILINE)]
    assert shown == pytest.approx(values, rel=5e-3, abs=0)
