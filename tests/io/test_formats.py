"""JSON, Parquet and zips. The rows are made up."""

import gzip
import io
import json
import struct
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import socfw
from socfw import SocfwError, SocfwWarning
from socfw.io import documents
from socfw.io.tables import limits

PRICES = pd.DataFrame({"price": [1.234, -2.5, 987.0]}, pd.date_range("2024-06-13", periods=3, freq="h", name="time"))
TIMES, VALUES = [time.isoformat() for time in PRICES.index], PRICES.price.tolist()
SECONDS = [int(time.timestamp()) for time in PRICES.index]
RECORDS = [{"time": time, "price": value} for time, value in zip(TIMES, VALUES)]


def read(content, *args, **options):
    if not isinstance(content, bytes):
        content = (content if isinstance(content, str) else json.dumps(content)).encode()
    return socfw.read_samples(io.BytesIO(content), *args, **options)


def is_prices(frame):
    return frame.to_numpy().tolist() == PRICES.to_numpy().tolist() and list(frame.index) == list(PRICES.index)


DOCUMENTS = {
    "records": RECORDS,
    "lines": "\n".join(map(json.dumps, RECORDS)),
    "nested": {"links": [{"rel": "self"}], "data": [{"id": 7, "updated": "2024-07-01", "readings": RECORDS}]},
    "beside a list of stations": {"stations": [{"lat": 1.5}, {"lat": 2.5}], "result": {"items": RECORDS}},
    "records in records": [
        {"period": {"from": t}, "price": {"amount": v}, "tags": ["A"]} for t, v in zip(TIMES, VALUES)
    ],
    "columns": {"latitude": 52.5, "units": {"price": "EUR"}, "hourly": {"time": TIMES, "price": VALUES}},
    "Unix seconds": {"unix_seconds": SECONDS, "price": VALUES, "unit": "EUR"},
    "pairs": {"series": [[1000 * t, v] for t, v in zip(SECONDS, VALUES)]},
    "rows under a header": [["time", "price"], *zip(TIMES, VALUES)],
    "by date": {"about": {"name": "x"}, "series": {t: {"price": v} for t, v in zip(TIMES, VALUES)}},
    "values by date": dict(zip(TIMES, VALUES)),
    "UTF-16": json.dumps(RECORDS, indent=2).encode("utf-16"),
    "gzip": gzip.compress(json.dumps(RECORDS).encode(), mtime=0),
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_the_table_in_json(name):
    assert is_prices(read(DOCUMENTS[name]))


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table", "values"])
@pytest.mark.parametrize("dates", ["iso", "epoch"])
def test_each_way_that_pandas_writes_json(orient, dates):
    dates = "iso" if orient == "table" else dates
    assert is_prices(read(PRICES.reset_index().to_json(orient=orient, date_format=dates)))
    if orient not in ("records", "values"):
        assert is_prices(read(PRICES.to_json(orient=orient, date_format=dates)))


def test_several_series_in_json_need_one_chosen():
    volumes = [{"time": time, "volume": 70} for time in TIMES]
    with pytest.raises(SocfwError, match="several lists.*sheet='data.prices'"):
        read(both := {"data": {"prices": RECORDS, "volumes": volumes}})
    assert is_prices(read(both, sheet="data.prices")) and is_prices(read(both, "price"))
    areas = [{"area": "North", "rows": RECORDS}, {"area": "South", "rows": [row | {"price": 1} for row in RECORDS]}]
    with pytest.raises(SocfwError, match="each area: 'North', 'South'"):
        read(areas)
    assert is_prices(read(areas, where={"area": "North"}))


def test_a_list_of_prices_for_each_day():
    frame = read([{"day": f"2024-06-{13 + k}", "prices": [24 * k + h + 0.5 for h in range(24)]} for k in range(2)])
    assert frame.prices.tolist() == list(np.arange(48) + 0.5)
    assert list(frame.index) == list(pd.date_range("2024-06-13", periods=48, freq="h"))


def test_json_that_is_incomplete_or_too_large(monkeypatch):
    with pytest.warns(SocfwWarning, match="Skipped 1 row.*row 4"):
        assert is_prices(read([*RECORDS, {"time": "2024-06-13T03:00:00", "price": None}]))
    assert is_prices(read({"note": "x" * 2**21, "rows": RECORDS}))  # one line, longer than a table's may be
    for text, words in (
        (json.dumps(RECORDS)[:-5], "not valid JSON"),
        ("[" * 5000, "64 levels"),
        ("[[], 1]", "no list"),
    ):
        with pytest.raises(SocfwError, match=words):
            read(text)
    monkeypatch.setattr(limits, "NAMED_CELLS", 5)
    with pytest.raises(SocfwError, match="limit of 5 cells"):
        read(RECORDS)
    monkeypatch.setattr(documents, "SIZE_LIMIT", 50)
    with pytest.raises(SocfwError, match="is JSON over the limit"):
        read(DOCUMENTS["gzip"])


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def test_a_zip_of_one_table():
    beside = {
        "d/": "",
        "__MACOSX/d/._p.csv": "\0",
        "d/.DS_Store": "\0",
        "README.txt": "1\n2",
        "a.pdf": "",
        "metadata.json": "{}",
    }
    PRICES.to_excel(book := io.BytesIO())
    for name, member in (("p.csv", PRICES.to_csv()), ("p.json", json.dumps(RECORDS)), ("p.xlsx", book.getvalue())):
        assert is_prices(read(zipped(beside | {f"d/{name}": member})))


def test_zips_that_are_refused():
    good = zipped({"p.csv": PRICES.to_csv()})
    size = good.index(b"PK\x01\x02") + 24
    for content, words in (
        (good[:size] + struct.pack("<I", 2**31 + 1) + good[size + 4 :], "unpacks to over the limit"),
        (good[:size] + struct.pack("<I", 20) + good[size + 4 :], "damaged"),
        (zipped({"p.csv": b"0" * 2**23}), "line of over"),
        (zipped({"p.csv": "1"}, zipfile.ZIP_BZIP2), "Unzip it first"),
        (zipped({"p.zip": good}), "zip inside a zip"),
        (zipped({"d/": ""}), "no table"),
    ):
        with pytest.raises(SocfwError, match=words):
            read(content)


def test_parquet(monkeypatch):
    pytest.importorskip("pyarrow")
    for table in (PRICES, PRICES.rename_axis(None), PRICES.reset_index().assign(area="North", tags=[[1], [2], [3]])):
        assert is_prices(read(table.to_parquet()))
    times = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Oslo")
    frame = read(content := pd.DataFrame({"price": range(5)}, times)[::-1].to_parquet())
    assert frame.price.tolist() == [0, 1, 2, 3, 4] and frame.index.hour.tolist() == [0, 1, 2, 2, 3]
    assert frame.attrs["zone"] == "Europe/Oslo" and read(content, zone="UTC").index[0].hour == 22
    with pytest.raises(SocfwError, match="damaged or truncated Parquet"):
        read(content[:-20])
    monkeypatch.setattr(limits, "NAMED_CELLS", 5)
    with pytest.raises(SocfwError, match="limit of 5 cells"):
        read(content)


def test_parquet_without_pyarrow_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(SocfwError, match="pip install pyarrow"):
        read(b"PAR1\x15\x04")
