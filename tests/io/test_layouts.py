"""Hours across, numbered periods, comments and logs of events; and the pandas in a refusal. The rows are made up."""

import ast
import datetime as dt
import gzip
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import socfw
from socfw import SocfwError, SocfwWarning

CASES = Path(__file__).resolve().parents[3] / "shared" / "cases" / "tables"
AWKWARD = 'it\'s a "file" {0}.csv'


def read(content, *args, **options):
    return socfw.read_samples(io.BytesIO(content if isinstance(content, bytes) else content.encode()), *args, **options)


def series(first="2024-06-13", count=24, days=3, zone=None):
    """A different value for each period, by its start on the clock."""
    end = pd.Timestamp(first) + pd.Timedelta(days=days)
    times = pd.date_range(first, end, freq=f"{1440 // count}min", tz=zone)[:-1].tz_localize(None)
    return pd.Series(np.arange(len(times)) + 40.25, times)


def same(frame, expected):
    return frame.iloc[:, 0].tolist() == expected.tolist() and list(frame.index) == list(expected.index)


def across(values, headings):
    """A row for each day, filled from the left."""
    rows = {day: list(part) for day, part in values.groupby(values.index.date)}
    padded = [row + [np.nan] * (len(headings) - len(row)) for row in rows.values()]
    return pd.DataFrame(padded, pd.Index(rows, name="Date"), headings)


def clock(minutes):
    return f"{minutes // 60:02}:{minutes % 60:02}"


HEADINGS = {
    "from 1": range(1, 25),
    "from 0": range(24),
    "H01": [f"H{k:02}" for k in range(1, 25)],
    "HE 1": [f"HE {k}" for k in range(1, 25)],
    "Stunde": [f"{k}. Stunde" for k in range(1, 25)],
    "Japanese": [f"{k}時" for k in range(24)],
    "starts": [clock(60 * k) for k in range(24)],
    "ends": [clock(60 * k) + ":00" for k in range(1, 25)],
    "ends at midnight": [clock(30 * k % 1440) for k in range(1, 49)],
    "00-01": [f"{k:02}-{k + 1:02}" for k in range(24)],
    "0 - 1": [f"{k} - {(k + 1) % 24}" for k in range(24)],
    "intervals": [f"{clock(15 * k)}-{clock(15 * k + 15)}" for k in range(96)],
    "AM": [f"{(k - 1) % 12 + 1}:00 {'AP'[k // 12]}M" for k in range(24)],
    "am": [f"{(k - 1) % 12 + 1}{'ap'[k // 12]}m" for k in range(24)],
    "0030": [f"kWh_{clock(30 * k).replace(':', '')}" for k in range(1, 49)],
    "hh_0": [f"hh_{k}" for k in range(48)],
    "H1Q1": [f"H{k // 4 + 1}Q{k % 4 + 1}" for k in range(96)],
}


@pytest.mark.parametrize("name", HEADINGS)
def test_a_column_for_each_period(name):
    headings = list(HEADINGS[name])
    expected = series(count=len(headings))
    table = across(expected, headings)
    assert read(table.to_csv()).shape == (3, len(headings))
    dressed = table.assign(Total=table.sum(axis=1), Quality="A")[::-1]
    assert same(read("Prices\n\n" + dressed.to_csv(sep=";", decimal=","), stack=True), expected)


def test_periods_in_other_orders_and_dates_in_other_forms():
    expected = series()
    table = across(expected, HEADINGS["HE 1"])
    assert same(read(table.sort_index(axis=1).to_csv(), stack=True), expected)
    assert read(table.to_csv(), "HE 2", stack=True).iloc[:, 0].tolist() == expected[1::24].tolist()
    table = across(expected, HEADINGS["from 1"])
    assert same(read(table.set_axis([20240613, 20240614, 20240615]).to_csv(index_label="Tag"), stack=True), expected)
    parts = pd.MultiIndex.from_product([[2024], [6], [13, 14, 15]], names=["Year", "Month", "Day"])
    assert same(read(table.set_axis(parts).to_csv(), stack=True), expected)
    assert read(
        table.set_axis(["Day 1", "Day 2", "Day 3"]).to_csv(index_label="Run"), stack=True
    ).value.tolist() == list(expected)
    gas_day = table.set_axis([clock(60 * (k + 6) % 1440) for k in range(24)], axis=1)
    assert same(read(gas_day.to_csv(), stack=True), expected.shift(6, "h"))
    table.set_axis([*(dt.time(k) for k in range(1, 24)), dt.time(0)], axis=1).to_excel(book := io.BytesIO())
    assert same(read(book.getvalue(), stack=True), expected)


@pytest.mark.parametrize(
    "first, zone, given",
    [
        ("2024-03-29", "Europe/Berlin", False),
        ("2024-10-26", "Europe/Berlin", False),
        ("2024-03-09", "America/New_York", False),
        ("2024-11-02", "America/New_York", False),
        ("2024-10-05", "Australia/Sydney", True),
    ],
)
@pytest.mark.parametrize("count", [24, 96])
def test_counted_columns_on_days_of_23_and_25_hours(first, zone, given, count):
    expected = series(first, count, zone=zone)
    table = across(expected, range(1, count * 25 // 24 + 1))
    assert same(read(table[::-1].to_csv(), stack=True, zone=zone if given else None), expected)


@pytest.mark.parametrize("first", ["2024-03-30", "2024-10-26"])
def test_a_column_for_the_repeated_hour(first):
    expected = series(first, zone="Europe/Berlin")
    names = [
        f"Hour {t.hour + 1}" + "AB"[again] * (t.hour == 2)
        for t, again in zip(expected.index, expected.index.duplicated().tolist())
    ]
    headings = ["Hour 1", "Hour 2", "Hour 3A", "Hour 3B", *(f"Hour {k}" for k in range(4, 25))]
    table = expected.set_axis([expected.index.date, names]).unstack().reindex(columns=headings)
    assert same(read(table.to_csv(), stack=True), expected)


def test_empty_cells_and_a_25th_hour_of_zeros():
    expected = series()
    table = across(expected, range(1, 26)).fillna(0)
    table.iloc[1, 23] = np.nan
    with pytest.warns(SocfwWarning, match=r"Skipped 1 row.*line 3 \(2024-06-14 23:00"):
        assert same(read(table.to_csv(), stack=True), expected.drop(expected.index[47]))


def test_days_of_several_series_need_one_chosen():
    expected = series()
    table = across(expected, range(1, 25))
    text = pd.concat({"Price": table, "Volume": 500 * table}, names=["Type"]).to_csv()
    for stack in (True, False):
        with pytest.raises(SocfwError, match="each Type: 'Price', 'Volume'"):
            read(text, stack=stack)
    assert same(read(text, stack=True, where={"Type": "Price"}), expected)


@pytest.mark.parametrize(
    "heading, form", [("時刻コード", "{}"), ("Hora", "{}"), ("Settlement Period", "{}"), ("Slot", "P{:02}")]
)
@pytest.mark.parametrize("count, start", [(24, 1), (24, 0), (48, 0), (96, 1)])
def test_a_period_number_under_any_heading(heading, form, count, start):
    british = (heading, count) == ("Settlement Period", 48)
    expected = series("2024-10-26", count, zone="Europe/London" if british else "Europe/Madrid")
    days = expected.index.date
    numbers = [form.format(k + start) for k in expected.groupby(days).cumcount()]
    frame = read(pd.DataFrame({"Date": days, heading: numbers, "Price": expected}).to_csv(index=False))
    assert list(frame) == ["Price"] and same(frame, expected)


def test_periods_with_no_headings_and_quarters_of_an_hour():
    expected = series(count=96)
    rows = [f"{t:%Y;%m;%d};{k % 96 + 1};{value};" for k, (t, value) in enumerate(expected.items())]
    assert same(read("\n".join(["PRICES;", *rows]), 5), expected)
    rows = [f"{t:%Y-%m-%d},{t.hour + 1},{t.minute // 15 + 1},{value}" for t, value in expected.items()]
    assert same(read("\n".join(["Date,Hour,Quarter,Price", *rows])), expected)


ROWS = "2024-06-13,1.5,7\n2024-06-14,2.25,8\n2024-06-15,3.5,9\n"
COMMENTED = {
    "header last": "#station,Made up\n#UNIT,m3/s\n#rows,3\n#Date,Flow (m3/s),Code\n" + ROWS,
    "header first": "# Date,Flow (m3/s),Code\n# exported on Monday\n" + ROWS,
    "a rule under it": "# Gauge 12\n# Date, Flow (m3/s), Code\n#-----\n\n" + ROWS,
    "units under it": "#Date,Flow (m3/s),Code\n#[day],[m3/s],[-]\n" + ROWS,
    "a header of its own": "# one,two,three\n" * 400 + "Date,Flow (m3/s),Code\n" + ROWS + "# end\n",
    "under a title": "#rows,3\nRiver report,,\n#Date,Flow (m3/s),Code\n,-,-\n" + ROWS,
    "per cent": "% Gauge 12\n% made up, 2024\n% Date,Flow (m3/s),Code\n" + ROWS,
    "formats": "Date,Flow (m3/s),Code\nyyyy-mm-dd,float,int\n" + ROWS,
    "widths": "#Date,Flow (m3/s),Code\n20d,14n,10s\n" + ROWS,
}


@pytest.mark.parametrize("name", COMMENTED)
@pytest.mark.parametrize("separator", ",;\t|")
def test_comments_above_or_as_the_header(name, separator):
    frame = read(COMMENTED[name].replace(",", separator))
    assert frame.to_dict("list") == {"Flow (m3/s)": [1.5, 2.25, 3.5], "Code": [7, 8, 9]} and frame.index[0].day == 13


@pytest.mark.parametrize("area", ["BZN|DE-LU", "A|1|B", "North;East"])
def test_another_separator_inside_a_field(area):
    text = "Date,Area,Price\n" + "".join(f"2024-06-{13 + k},{area},{k}.5\n" for k in range(3))
    assert read(text, where={"Area": area}).Price.tolist() == [0.5, 1.5, 2.5]
    assert read("Date|Price\n2024-06-13|1,5\n2024-06-14|2,5\n").Price.tolist() == [1.5, 2.5]


def sales(count=120, seed=0):
    rng = np.random.default_rng(seed)
    days = pd.Timestamp("2024-06-03") + pd.to_timedelta(rng.choice([0, 1, 2, 4, 5, 7], count), "D")
    times = days + pd.to_timedelta(rng.integers(9 * 60, 17 * 60, count), "min")
    table = {"Time": times, "Item": rng.choice(["Loaf", "Bun"], count), "Quantity": rng.integers(1, 5, count)}
    return pd.DataFrame(table).sort_values("Time")


@pytest.mark.parametrize("form", ["times", "days", "orders", "busy", "told"])
def test_a_log_of_events_is_summed_by_day(form):
    log = sales(4000 if form == "busy" else 120)
    expected = log.groupby(log.Time.dt.normalize()).Quantity.sum().asfreq("D", fill_value=0)
    if form == "days":
        log["Time"] = log.Time.dt.date
    if form == "orders":
        log.insert(0, "Order", [f"#{1001 + k}" for k in range(len(log))])
    if form == "told":
        log = log.groupby([log.Time.dt.date, "Item"]).Quantity.sum().reset_index()
        with pytest.raises(SocfwError, match="each Item.*--resample day:events"):
            read(log.to_csv(index=False), resample="day:sum")
    with pytest.warns(SocfwWarning, match="2 of the 8 periods have no events"):
        assert same(read(log.to_csv(index=False), resample="day:events" if form == "told" else "day:sum"), expected)


def test_a_log_that_is_not_summed_says_how():
    with pytest.warns(SocfwWarning, match="no time step.*--resample day:sum"):
        assert len(read(sales().drop_duplicates("Time")[:100].to_csv(index=False))) == 100


def test_receipts_of_several_lines_and_a_log_of_few_sales():
    lines = sales(30).drop_duplicates("Time").merge(pd.Series(["Tea", "Jam", "Egg"], name="Also"), how="cross")
    lines = lines.sample(frac=0.7, random_state=0).sort_values("Time")
    few = pd.DataFrame(
        {"Time": pd.Timestamp("2024-06-03") + pd.to_timedelta([0, 0, 1, 3, 3, 4, 4, 5], "D"), "Quantity": range(8)}
    )
    for log in (lines, few):
        expected = log.groupby(log.Time.dt.normalize()).Quantity.sum().asfreq("D", fill_value=0)
        with pytest.warns(SocfwWarning, match="no events"):
            assert same(read(log.to_csv(index=False), resample="day:sum"), expected)


def test_dates_that_are_easy_to_miss():
    expected = series()
    table = across(expected, range(1, 25))
    assert same(read(table.to_csv(header=False), stack=True), expected)
    table.index = pd.MultiIndex.from_product([["A1"], [20240613, 20240614, 20240615]], names=["Meter", "Read"])
    assert same(read(table.to_csv(), stack=True), expected)
    rows = "".join(f"{time:%Y %m %d %H}  {value}\n" for time, value in expected[::-1].items())
    assert same(read("#YY  MM DD hh WSPD\n#yr  mo dy hr m/s\n" + rows), expected)
    assert same(read("As of,Time,Price\n" + "".join(f"2024-07-01,{t},{v}\n" for t, v in expected.items())), expected)


@pytest.mark.parametrize("hours", [range(24), range(9, 17)])
def test_a_series_with_a_step_is_no_log(hours):
    values = series(days=6)
    values = values[values.index.hour.isin(hours) & (values.index.day != 15)][:-5]
    with pytest.warns(SocfwWarning, match="1 period.*lack many"):
        assert same(read(values.to_csv(), resample="day:sum"), values.groupby(values.index.normalize()).sum()[:-1])


@pytest.mark.parametrize(
    "heading, names",
    [("Kind", ["Price", "Volume"]), ("Unit", ["EUR", "MWh"]), ("Kind", ["a (€/t)", "b (t)"]), ("K", "ab")],
)
@pytest.mark.parametrize("dated", [False, True])
def test_two_quantities_are_never_one_series_without_a_word(heading, names, dated):
    table = pd.DataFrame({heading: list(names) * 4, "Value": np.arange(8) + [40.5, 9000 if names == "ab" else 50] * 4})
    text = table.set_axis(series().index[:8]).to_csv(index=dated)
    with pytest.warns(SocfwWarning, match=f"different quantities.*where={{'{heading}'"):
        read(text)
    assert read(text, where={heading: names[0]}).Value.tolist() == [40.5, 42.5, 44.5, 46.5]


@pytest.fixture
def remedied(tmp_path, monkeypatch):
    """Runs the two lines of a refusal as a user would, and gives the name of the file that they write."""
    monkeypatch.chdir(tmp_path)

    def run(content, cause, *args, **options):
        Path(AWKWARD).write_bytes(content if isinstance(content, bytes) else content.encode())
        with pytest.raises(SocfwError, match=cause) as refusal:
            socfw.read_samples(AWKWARD, *args, **options)
        message, *lines = str(refusal.value).split("\n")
        assert len(lines) == 2
        exec("\n".join(lines), {})
        return ast.literal_eval(re.search(r"plain table to (.*):$", message)[1])

    return run


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.mark.parametrize("form", ["cp1252", "utf-16", "gzip", "zip", "xlsx", "json", "parquet"])
@pytest.mark.parametrize("options", [{}, {"columns": 2}, {"stack": True}])
def test_a_row_for_each_quantity(remedied, form, options):
    prices = series(days=1).tolist()
    table = pd.DataFrame(
        [prices, [300 * p for p in prices]], ["Precio (EUR/MWh)", "Energía (MWh)"], map(str, range(1, 25))
    )
    text, content = "Mercado;;13/06/2024\n\n" + table.to_csv(sep=";", decimal=",", index_label="Hora"), io.BytesIO()
    if form == "xlsx":
        table.to_excel(content, startrow=2, startcol=1)
    elif form == "parquet":
        pytest.importorskip("pyarrow")
        table.to_parquet(content)
    elif form == "json":
        content.write(json.dumps({"rows": table.reset_index(names="what").to_dict("records")}).encode())
    elif form in ("gzip", "zip"):
        content.write(gzip.compress(text.encode()) if form == "gzip" else zipped({AWKWARD: text}))
    else:
        content.write(text.encode(form))
    plain = remedied(content.getvalue(), "a row for each quantity", **options)
    assert socfw.read_samples(plain, "Precio (EUR/MWh)").iloc[:, 0].tolist() == prices


@pytest.mark.parametrize("headings", [["2021", "2022", "2023"], ["2021-01-01", "2022-01-01", "2023-01-01"]])
def test_dates_across(remedied, headings):
    text = f"Series,{','.join(headings)}\nPrice,1.5,2.5,3.5\nVolume,70,80,90\n"
    frame = socfw.read_samples(remedied(text, "a row for each quantity", 2), "Price")
    assert frame.Price.tolist() == [1.5, 2.5, 3.5] and frame.index.year.tolist() == [2021, 2022, 2023]


def test_other_tables_with_time_across(remedied):
    expected = series()
    text = across(expected, range(1, 25)).T.to_csv(index_label="Hour")
    assert same(socfw.read_samples(remedied(text, "not the periods", stack=True)), expected)
    daily = pd.Series(np.arange(60) + 0.5, pd.date_range("2024-01-01", periods=60))
    table = daily.set_axis([daily.index.year, daily.index.month, daily.index.day]).unstack()
    assert same(
        socfw.read_samples(remedied(table.to_csv(index_label=["Year", "Month"]), "'1' to '31'", stack=True)), daily
    )
    table = across(expected, range(1, 25))
    for both in ([table.add_prefix("Price "), 9 * table.add_prefix("Volume ")], [table, 9 * table]):
        plain = remedied(pd.concat(both, axis=1).to_csv(), "2 series", stack=True)
        assert same(socfw.read_samples(plain, stack=True), expected)


def test_a_second_table(remedied):
    text = "Date,Price\n2024-06-13,1.5\n\n2024-06-14,2.5\n\nVolumes\nDate,Volume\n2024-06-13,70\n2024-06-14,80\n"
    assert socfw.read_samples(remedied(text, "second table.*line 7")).Price.tolist() == [1.5, 2.5]


def test_rows_of_several_record_types(remedied):
    expected, lines = series(count=48), ["100,NEM12,202406170900,FROM,TO"]
    for channel, scale in (("E1", 1), ("B1", 2)):
        lines.append(f"200,METER1,E1B1,1,{channel},N1,123,kWh,30,")
        for day, row in across(scale * expected, range(48)).iterrows():
            lines += [f"300,{day:%Y%m%d},{','.join(map(str, row))},V,,,20240617090000,", "400,1,48,A,,"]
    plain = remedied("\n".join([*lines, "900"]), "several record types")
    assert same(socfw.read_samples(plain, stack=True, where={"channel": "METER1 E1"}), expected)
    rows = [f"D,TRADING,PRICE,1,2024/06/{13 + k} 00:00:00,{k}.5" for k in range(3)]
    lines = ["C,REPORT,2024/06/17", "I,TRADING,PRICE,1,SETTLEMENTDATE,RRP", *rows]
    other = [
        "I,TRADING,FLOW,1,SETTLEMENTDATE,MW,LOSS",
        "D,TRADING,FLOW,1,2024/06/13 00:00:00,700,3",
        "C,END OF REPORT,8",
    ]
    assert socfw.read_samples(remedied("\n".join(lines + other), "record types")).RRP.tolist() == [0.5, 1.5, 2.5]
    lines = ["HDR,1", "MTR,A7", *(f"VAL,2024-06-{13 + k},{k}.5,A" for k in range(3)), "TRL,5"]
    assert socfw.read_samples(remedied("\n".join(lines), "record types")).iloc[:, 0].tolist() == [0.5, 1.5, 2.5]


def test_xml_and_columns_lined_up_with_spaces(remedied):
    points = "".join(f"<Point><date>2024-06-{13 + k}</date><price>{k}.5</price></Point>\n" for k in range(3))
    xml = f'<?xml version="1.0"?>\n<Prices xmlns="urn:made-up"><Period>{points}</Period></Prices>'
    spaced = "date        place      price\n" + "".join(f"2024-06-{13 + k}  Northbank    {k}.5\n" for k in range(3))
    for text, cause in ((xml, "is XML"), (spaced, "lined up with spaces")):
        assert socfw.read_samples(remedied(text, cause)).price.tolist() == [0.5, 1.5, 2.5]


def test_a_zip_of_several_tables(remedied):
    content = zipped({f"{day}.csv": f"Date;Price\n2024-06-{day};{day},5\n" for day in (13, 14, 15)})
    assert socfw.read_samples(remedied(content, "zip of 3 files")).Price.tolist() == [13.5, 14.5, 15.5]
    assert read(content, sheet="14.csv").Price.tolist() == [14.5]


def test_json_with_no_records(remedied):
    plain = remedied('{"error": {"reason": "no key"}}', "no list of records")
    assert pd.read_csv(plain).value.tolist() == ["no key"]


@pytest.mark.skipif(not CASES.is_dir(), reason="the layouts are not in ../shared/cases/tables")
@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
@pytest.mark.parametrize("listing", ["expected.json", "expected_first_rows.json"])
def test_the_shared_layouts(listing):
    for name, case in json.loads((CASES / listing).read_text()).items():
        if name.endswith(".parquet"):
            pytest.importorskip("pyarrow")
        options = {"columns": case.get("column"), "where": case.get("select")} | case.get("options", {})
        if case.get("refused"):
            with pytest.raises(SocfwError, match="two lines of pandas"):
                socfw.read_samples(CASES / name, **options)
        else:
            expected = pd.Series(case["values"], pd.to_datetime(case["index"]))
            assert same(socfw.read_samples(CASES / name, **options)[: len(expected)], expected), name


def test_a_second_table_under_the_same_header(remedied):
    prices = series()
    text = "".join(
        f"# {name}\n{across(k * prices, range(1, 25)).to_csv(index_label='Date')}" for name, k in (("P", 1), ("V", 900))
    )
    assert same(socfw.read_samples(remedied(text, "second table, for the same times", stack=True), stack=True), prices)
    joined = "".join(part.rename("Price").to_csv(index_label="Time") for part in (prices[:30], prices[30:]))
    assert read(joined).Price.tolist() == prices.tolist()
