"""Tables laid out as markets publish them. The rows are made up."""

import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import socfw
from socfw import SocfwError, SocfwWarning

VALUES = [10.5, -2.25, 7.75]
MORNING = ["2024-06-13 00:00", "2024-06-13 01:00", "2024-06-13 02:00"]


def read(content, *args, **options):
    return socfw.read_samples(io.BytesIO(content if isinstance(content, bytes) else content.encode()), *args, **options)


def table(header, stamps, values=VALUES):
    return "\n".join([header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values))]) + "\n"


def dated(frame):
    return list(frame.index.strftime("%Y-%m-%d %H:%M"))


def hours(form):
    return [form.format(hour, hour + 1) for hour in range(3)]


LAYOUTS = {
    "interval": table("MTU,Price", hours("13.06.2024 {:02}:00 - 13.06.2024 {:02}:00")),
    "interval with a zone": table("MTU,Price", hours("13/06/2024 {:02}:00:00 (CEST) - 13/06/2024 {:02}:00:00 (CEST)")),
    "interval in one day": table("Time,Price", hours("2024-06-13 {:02}:00 – {:02}:00")),
    "ISO interval": table("Time,Price", hours("2024-06-13T{:02}:00Z/2024-06-13T{:02}:00Z")),
    "date and hours": table("Date,Hours,Price", hours("13/06/2024,{:02}\xa0-\xa0{:02}")),
    "date and clock interval": table("Date,Hours,Price", hours("2024-06-13,{:02}:00-{:02}:00")),
    "end before start": table("Interval End,Interval Start,Price", hours("2024-06-13 {1:02}:00,2024-06-13 {0:02}:00")),
    "end alone": table("Interval Ending,Price", hours("2024-06-13 {1:02}:00")),
    "hour ending": table("Date,Hour Ending,Price", hours("06/13/2024,{1:02}:00")),
    "HE": table("Date,HE,Price", hours("2024-06-13,{1}")),
    "hour beginning": table("Date,Hour Beginning,Price", hours("2024-06-13,{0}")),
    "serial": table("HourUTC,Price", ["45456", "45456.0417", "45456.083333"]),
    "offset": table("Time,Price", hours("2024-06-13T{:02}:00-05:00")),
    "dash before the time": table("Time,Price", hours("13.06.2024 - {:02}:00")),
    "type row": table("site_no,datetime,Price\n15s,20d,14n", hours("0123,2024-06-13 {:02}:00")),
}
LAYOUTS["wrapped"] = "".join(f'"{line}";;\n' for line in LAYOUTS["hour ending"].splitlines())
LAYOUTS["wrapped with quotes"] = "".join(
    '"{},""{}"""\n'.format(*line.split(",")) for line in LAYOUTS["interval"].splitlines()
)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_row_is_dated_by_the_start_of_its_interval(name):
    frame = read(LAYOUTS[name])
    assert list(frame) == ["Price"] and frame.Price.tolist() == VALUES and dated(frame) == MORNING


@pytest.mark.parametrize(
    "header, stamps, expected",
    [
        (
            "Date,Time",
            ["2024-06-13,23:00", "2024-06-13,24:00", "2024-06-14,01:00"],
            ["13 22:00", "13 23:00", "14 00:00"],
        ),
        (
            "Date,Delivery Hour,Delivery Interval",
            ["2024-06-13,24,3", "2024-06-13,24,4", "2024-06-14,1,1"],
            ["13 23:30", "13 23:45", "14 00:00"],
        ),
        (
            "Date,Settlement Period",
            ["2024-06-13,47", "2024-06-13,48", "2024-06-14,1"],
            ["13 23:00", "13 23:30", "14 00:00"],
        ),
    ],
)
def test_counted_intervals(header, stamps, expected):
    assert [stamp[8:] for stamp in dated(read(table(f"{header},Price", stamps)))] == expected


@pytest.mark.parametrize("first", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("form", ["hour numbers", "hours", "quarter hours", "newest first"])
def test_days_of_23_and_25_hours_need_no_warning(first, form):
    end = pd.Timestamp(first) + pd.Timedelta(days=3)
    times = pd.date_range(first, end, freq="15min" if form == "quarter hours" else "h", tz="Europe/Berlin")[:-1]
    local, values = times.tz_localize(None), np.arange(len(times)) + 0.5
    rows = pd.DataFrame({"Date": local, "Price": values})
    if form == "hour numbers":
        rows = rows.assign(Date=local.date, Hour=rows.groupby(local.date).cumcount() + 1)
    frame = read(rows[:: -1 if form == "newest first" else 1].to_csv(index=False))
    assert frame.Price.tolist() == values.tolist() and list(frame.index) == list(local)


def test_utc_beside_local_time():
    text = table("HourUTC,HourDK,Price", [f"2024-06-13 {hour:02}:00,2024-06-13 {hour + 2:02}:00" for hour in range(3)])
    with pytest.warns(SocfwWarning, match="dated by 'HourUTC', which is UTC.*time='HourDK'"):
        assert dated(read(text)) == MORNING
    assert read(text, time="hourdk").index[0].hour == 2


def long_table():
    rows = [(time, zone, code, part, 10 * code + k + 0.5 * (part == "LMP")) for k, time in enumerate(MORNING)
            for zone, code in (("North", 1), ("South", 2)) for part in ("LMP", "Loss")]  # fmt: skip
    return pd.DataFrame(rows, columns=["Time", "Zone", "Code", "Part", "Price"])


def test_a_long_table_is_refused_until_one_series_is_chosen():
    text = long_table().to_csv(index=False)
    with pytest.raises(SocfwError, match="each Zone: 'North', 'South'.*--where \"Zone=North\""):
        read(text, "Price")
    with pytest.raises(SocfwError, match="each Part: 'LMP', 'Loss'"):
        read(text, "Price", where={"zone": "south"})
    for where in ({"Zone": "South", "Part": "LMP"}, {"Code": 2.0, "Part": "LMP"}):
        assert read(text, "Price", where=where).Price.tolist() == [20.5, 21.5, 22.5]
    with pytest.raises(SocfwError, match="each Code: '1', '2'"):
        read(long_table().query("Part == 'LMP'").drop(columns="Zone").to_csv(index=False), "Price")
    for where, words in (({"Zone": "East"}, "It has 'North', 'South'"), ({"Zones": 1}, "Did you mean"), ("x", "dict")):
        with pytest.raises(SocfwError, match=words):
            read(text, "Price", where=where)


def book(sheets):
    made, content = openpyxl.Workbook(), io.BytesIO()
    made.active.title = "About"
    for title, rows in sheets.items():
        page = made.create_sheet(title)
        for row in [[f"Prices for {title}"], ["Date", "Price"], *rows]:
            page.append(row)
    made.save(content)
    return content.getvalue()


def test_one_sheet_a_month_is_joined_but_one_a_zone_is_not():
    months = {name: [[dt.date(2024, month, day), month + day / 10] for day in range(1, 1 + days)]
              for name, month, days in (("Feb", 2, 4), ("Jan", 1, 4), ("Mar", 3, 1))}  # fmt: skip
    assert read(book(months)).Price.tolist() == [1.1, 1.2, 1.3, 1.4, 2.1, 2.2, 2.3, 2.4, 3.1]
    with pytest.raises(SocfwError, match="--sheet"):
        read(book({"North": months["Jan"], "South": months["Jan"]}))
    months["Jan"][2][1] = "broken"
    with pytest.raises(SocfwError, match="sheet 'Jan', row 5"):
        read(book(months))


def test_an_old_workbook():
    xlwt = pytest.importorskip("xlwt")
    made, content = xlwt.Workbook(), io.BytesIO()
    page = made.add_sheet("Data")
    page.write(0, 0, "Date")
    page.write(0, 1, "Price")
    for row, (stamp, value) in enumerate(zip(MORNING, VALUES), 1):
        page.write(row, 0, pd.Timestamp(stamp).to_pydatetime(), xlwt.easyxf(num_format_str="D-MMM-YY h:mm"))
        page.write(row, 1, value)
    made.save(content)
    frame = read(content.getvalue())
    assert frame.Price.tolist() == VALUES and dated(frame) == MORNING
    with pytest.raises(SocfwError, match="not a readable .xls"):
        read(content.getvalue()[:700])


def test_resampling():
    text = pd.Series(np.arange(24.0) / 2, pd.date_range("2024-06-13", periods=24, freq="5min"), name="Price").to_csv()
    frame = read(text, resample="hour")
    assert frame.Price.tolist() == [2.75, 8.75] and dated(frame) == MORNING[:2]
    assert read(text, resample="30min:sum").Price.tolist() == [7.5, 25.5, 43.5, 61.5]
    for rule, words in (("1min", "further apart"), ("fortnight", "cannot be"), ("hour:max", "cannot be")):
        with pytest.raises(SocfwError, match=words):
            read(text, resample=rule)


@pytest.mark.parametrize(
    "form",
    [
        "2024-06-13T{:02}",
        "2024-06-13T{:02}-05",
        "2024-06-13 {:02}",
        "13Jun2024:{:02}:00:00",
        "13.06.2024 {:02}.00",
        "13/06/2024 {:02}h00",
        "20240613T{:02}Z",
        "20240613{:02}",
        "20240613{:02}00",
        "06/13/2024 {:02}:00 DST",
    ],
)
def test_times_without_a_colon_put_the_newest_row_last(form):
    frame = read(table("period,Price", hours(form)[::-1], VALUES[::-1]))
    assert dated(frame) == MORNING and frame["Price"].tolist() == VALUES


@pytest.mark.parametrize(
    "stamps", [["06/13/2024 23", "06/13/2024 24", "06/14/2024 01"], [2024061323, 2024061324, 2024061401]]
)
def test_days_that_run_to_24_name_hours_by_their_ends(stamps):
    assert dated(read(table("Date,Price", stamps))) == ["2024-06-13 22:00", "2024-06-13 23:00", "2024-06-14 00:00"]


def test_dates_that_cannot_be_read_and_stand_ins_for_missing_values_are_warned_of():
    with pytest.warns(SocfwWarning, match="looks like dates"):
        read(table("When,Price", hours("hour {} of day 165 in 2024")))
    with pytest.warns(SocfwWarning, match="-9999 in 1 row"):
        read(table("Date,Flow", MORNING, [3, -9999, 4]))


@pytest.mark.parametrize("first, last", [(1950, 2019), (1925, 2005), (1950, 1960), (1990, 2020)])
@pytest.mark.parametrize("order", [1, -1])
def test_two_digit_years_find_their_century(first, last, order):
    months = pd.date_range(str(first), str(last), freq="MS")
    assert read(table("Month,Flow", months.strftime("%b-%y")[::order], np.arange(len(months)) + 0.5)).index.equals(
        months
    )


def test_a_water_year_begins_in_the_year_before():
    rows = [f"{year}," + ",".join(str(12 * k + m + 0.5) for m in range(12)) for k, year in enumerate((2016, 2017))]
    frame = read("\n".join(["Water Year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep", *rows]))
    assert (
        frame.index.equals(pd.date_range("2015-10", periods=24, freq="MS")) and frame["value"].is_monotonic_increasing
    )


@pytest.mark.parametrize(
    "content",
    [
        table('"MTU","Area","Price"', hours('"13/06/2024 {:02}:00:00 - 13/06/2024 {:02}:00:00","BZN|DE-LU"')),
        table("PublishTime,StartTime,Price", hours("2024-06-12 12:00,2024-06-13 {:02}:00")),
    ],
    ids=["a bar in quotes", "a time of publishing"],
)
def test_other_columns_do_not_mislead(content):
    assert dated(read(content)) == MORNING


def test_a_repeated_hour_that_is_marked():
    frame = read(table("Date,Hr_End,Price", ["2024-11-03,01", "2024-11-03,02", "2024-11-03,02X"]))
    assert frame.index.hour.tolist() == [0, 1, 1] and frame["Price"].tolist() == VALUES
