"""Files as people save them."""

import datetime as dt
import gzip
import io

import openpyxl
import pandas as pd
import pytest

import socfw
from socfw import SocfwError, SocfwWarning

DATES = [dt.date(2020, 4, 3), dt.date(2020, 4, 20), dt.date(2020, 5, 1)]
VALUES = [1234.5, -37.63, 8.0]
CLEAN = "Date,Price\n2020-04-03,1234.5\n2020-04-20,-37.63\n2020-05-01,8\n"


@pytest.fixture
def read(tmp_path):
    def reader(content, *columns, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return socfw.read_samples(path, *columns, **options)

    return reader


def table(dates=("2020-04-03", "2020-04-20", "2020-05-01"), values=("1234.5", "-37.63", "8"), separator=";"):
    return f"Date{separator}Price\n" + "".join(f"{d}{separator}{v}\n" for d, v in zip(dates, values))


SAME = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Préços à vista\n\n" + table(values=["€1234,5", "-37,63 €", "8"])).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "line ends": CLEAN.replace("\n", "\r"),
    **{f"separator {s!r}": table(separator=s) for s in ("\t", "|", "   ")},
    "declared separator": "sep=;\r\n" + table(),
    "continental": table(values=["1.234,5", "-37,63", "8"]),
    "spaced thousands": table(values=["1\u202f234,5", "−37,63", "8"]),
    "swiss": table(values=["1'234.5", "37.63-", "8"]),
    "accounting": table(values=['"$1,234.50"', "($37.63)", "$8.00"], separator=","),
    "titles": "Spot prices, 2020\nSource:,EIA\nRows:,3\n\n" + CLEAN,
    "comments": "# exported 2020-06-01, 3 rows\n" + CLEAN,
    "units": CLEAN.replace("Price\n", "Price\n,USD per barrel\n"),
    "a row of dashes": CLEAN.replace("Price\n", "Price\n,-\n"),
    "blank rows": "\n" + CLEAN.replace("\n2", "\n,\n  \n2") + "\n\n",
    "spaces and case": CLEAN.replace(",", " , ").replace("Price", "PRICE "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("2020-05", "Date,Price\n2020-05"),
    "newest first": "Date,Price\n" + "".join(reversed(CLEAN.splitlines(True)[1:])),
    "index column": ",Date,Price\n" + "".join(f"{k},{line}" for k, line in enumerate(CLEAN.splitlines(True)[1:])),
    "date parts": "Year,Month,Day,Price\n2020,4,3,1234.5\n2020,4,20,-37.63\n2020,5,1,8\n",
    "spreadsheet days": table(["43924", "43941", "43952"]),
    "unix time": table(["1585872000", "1587340800", "1588291200"]),
    "portuguese": table(["3 de abril de 2020", "20 de abril de 2020", "1 de maio de 2020"]),
    **{
        spelling: table([date.strftime(spelling) for date in DATES])
        for spelling in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%Y%m%d",
            "%d-%b-%y",
            "%A, %B %d, %Y",
            "%Y/%m/%d 12:00 AM",
            "%Y-%m-%dT00:00:00Z",
        )
    },
}


@pytest.mark.parametrize("name", SAME)
@pytest.mark.parametrize("columns", [None, "price"])
def test_the_same_table_in_every_spelling(read, name, columns):
    frame = read(SAME[name], columns)
    assert frame.to_numpy().tolist() == [[value] for value in VALUES] and list(frame.index.date) == DATES


@pytest.mark.parametrize(
    "content",
    [
        "1234.5\n-37.63\n8\n",
        "price\n1234,5\n-37,63\n8",
        "1234,5\n-37,63\n8",
        "t,x\n0,1234.5\n1,-37.63\n2,8",
        "1 1234.5\n2 -37.63\n3 8",
    ],
)
def test_files_without_dates(read, content):
    assert read(content).to_numpy().tolist() == [[value] for value in VALUES]


def test_standard_input_and_workbooks(read, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert socfw.read_samples("-").equals(read(CLEAN))
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes only"])
    for row in [["Prices"], [], ["Date", "Price"], *zip(DATES, VALUES)]:
        (book["Data"] if "Data" in book else book.create_sheet("Data")).append(row)
    book.save(content)
    assert read(content.getvalue()).equals(read(CLEAN))
    for row in (["x"], [1.234], [2.345], [3.456]):
        book.active.append(row)
    book.save(content := io.BytesIO())
    with pytest.raises(SocfwError, match="--sheet"):
        read(content.getvalue())
    assert read(content.getvalue(), "x", sheet="Sheet")["x"].tolist() == [1.234, 2.345, 3.456]


@pytest.mark.parametrize(
    "content, words, option, expected",
    [
        (
            table(values=["1,234", "2,500", "900"]),
            "line 2.*1.234 or 1234|line 2.*1234 or 1.234",
            {"decimal": "."},
            [1234, 2500, 900],
        ),
        (table(values=["1.234", "2.500", "900"]), "--decimal", {"decimal": ","}, [1234, 2500, 900]),
        (
            table(["01/02/2020", "02/01/2020", "03/01/2020"]),
            "line 2.*--dayfirst",
            {"dayfirst": True},
            [-37.63, 8, 1234.5],
        ),
        ("3,82\n4,15\n", "one number or two columns", {"decimal": ","}, [3.82, 4.15]),
        ("price\n1,234\n2,500\n", "--decimal", {"decimal": ","}, [1.234, 2.5]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, words, option, expected):
    with pytest.raises(SocfwError, match=words):
        read(content)
    assert read(content, **option).iloc[:, 0].tolist() == expected


@pytest.mark.parametrize(
    "content, columns, words",
    [
        (CLEAN.replace("-37.63", "closed"), None, "line 3: 'closed'"),
        (CLEAN.replace("1234.5", "12x"), None, "line 2: '12x'"),
        (CLEAN.replace(",8", ",inf"), None, "line 4: 'inf'"),
        ("1.5\nabc\n2\n3\n4\n", None, "line 2: 'abc'"),
        ("price\nabc\n2\n3\n4\n", "price", "line 2: 'abc'"),
        ("1.5x\n2\n3\n", None, "line 1: '1.5x'"),
        (CLEAN.replace("1234.5", "1,234.5"), None, "line 2 has more fields"),
        (CLEAN.replace("2020-04-20", "2020-04-31"), None, "line 3.*not a date"),
        (table(values=["1.5", "2.5", "3,5"]), None, "line 4.*decimal mark"),
        (table(values=["$1.5", "€2.5", "3"]), None, "line 3.*not in \\$"),
        ("Price,Volume\n1.5 rub,70\n2.5 rub,90\n", None, "line 2: '1.5 rub'"),
        (CLEAN.replace("2020-04-03", ""), None, "line 2.*not a date"),
        (CLEAN, "Prise", "Did you mean 'Price'"),
        (CLEAN, "Date", "dates or times"),
        ("Year\n2001\n2002\n2003\n", None, "no column of samples"),
        ("Date\n20200101\n20200102\n", None, "no column of samples"),
        ("Date,Price\n", None, "no numbers"),
        ("", None, "empty"),
        (b"PK\x03\x04junk", None, "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], None, "truncated"),
    ],
)
def test_errors_name_the_line(read, content, columns, words):
    with pytest.raises(SocfwError, match=words):
        read(content, columns)


def test_missing_values_and_totals_are_announced(read):
    with pytest.warns(SocfwWarning, match="Skipped 2 rows.*line 5 \\(2020-05-02\\)"):
        frame = read(CLEAN + "2020-05-02,\n2020-05-03,#N/A\n")
    assert frame.Price.tolist() == VALUES and frame.attrs["skipped"] == 2
    with pytest.warns(SocfwWarning, match="closing row 'Total'"):
        assert read(CLEAN + "Total,1204.87\n").Price.tolist() == VALUES


@pytest.mark.parametrize("months", ["JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC", "1 2 3 4 5 6 7 8 9 10 11 12"])
def test_a_year_by_month_table(read, months):
    rows = [["YEAR", *months.split()], ["2002", *range(13, 25)], ["2001", *range(1, 13)]]
    frame = read("\n".join(";".join(map(str, row)) for row in rows))
    assert frame.value.tolist() == list(range(1, 25)) and frame.index[13] == pd.Timestamp("2002-02-01")
    assert read("\n".join(";".join(map(str, row[::-1])) for row in rows)).equals(frame)


def test_hours_keep_their_local_time_across_a_clock_change(read):
    frame = read("time,p\n2020-10-25T02:00+01:00,3\n2020-10-25T02:00+02:00,2\n2020-10-25T01:00+02:00,1\n")
    assert frame.p.tolist() == [1, 2, 3] and list(frame.index.hour) == [1, 2, 2]


def test_a_long_file_takes_the_quick_path_to_the_same_result(read):
    expected = pd.DataFrame(
        {"p": [k / 7 for k in range(8000)]}, index=pd.date_range("2000", periods=8000, freq="h", name="date")
    )
    frame = read(expected.to_csv())
    assert frame.p.tolist() == expected.p.tolist() and (frame.index == expected.index).all()


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**31 + 1)
    with pytest.raises(SocfwError, match="2,048 MiB"):
        socfw.read_samples(tmp_path / "huge.csv")


def test_the_public_files(shared):
    with pytest.warns(SocfwWarning, match="Skipped 1 row.*2018-01-05"):
        socfw.read_samples(shared / "prices" / "henry-hub-daily.csv")
    assert socfw.read_samples(shared / "prices" / "wti-daily.csv").Price["2020-04-20"] < 0
    with pytest.warns(SocfwWarning, match="Skipped 12 rows"):
        assert len(socfw.split_history(socfw.read_samples(shared / "brazil" / "hist_1.csv"), by="month")[0]) == 82


def test_a_table_of_parameters(tmp_path):
    (path := tmp_path / "plants.csv").write_text(";UB;Cost;Remarks\n;-;-;\nCoal;1,5;20;old\nGas;NA;35,5;new\n")
    frame = socfw.read_table(path)
    assert frame.fillna(-1).to_dict() == {"ub": {"coal": 1.5, "gas": -1}, "cost": {"coal": 20, "gas": 35.5}}
