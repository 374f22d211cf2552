"""Why encodings are not left to charset-normalizer, nor workbooks to python-calamine.

If a library's test fails, the library has improved: weigh it again with benchmarks/readers.py.
"""

import datetime as dt
import io

import openpyxl
import pytest

import socfw


def prices(header, sign=""):
    return f"Year;{header}\n" + "".join(f"{2001 + k};{sign}{10 + k},25\n" for k in range(12))


WESTERN = [("Preço", "€"), ("Größe", ""), ("Débit", ""), ("Price", "£")]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("header, sign", WESTERN)
def test_accents_and_currency_signs_need_no_option(header, sign, encoding):
    frame = socfw.read_samples(io.BytesIO(prices(header, sign).encode(encoding)))
    assert frame[header].tolist() == [10.25 + k for k in range(12)]


@pytest.mark.parametrize("header, sign, encoding", [("Цена", "€", "cp1251"), ("価格", "￥", "shift_jis")])
def test_other_code_pages_keep_their_digits_and_take_the_option(header, sign, encoding):
    expected = [10.25 + k for k in range(12)]
    assert socfw.read_samples(io.BytesIO(prices(header).encode(encoding))).iloc[:, 0].tolist() == expected
    frame = socfw.read_samples(io.BytesIO(prices(header, sign).encode(encoding)), encoding=encoding)
    assert frame[header].tolist() == expected


@pytest.mark.parametrize("cell, encoding", [("€{}", "cp1251"), ("{} €", "cp1251"), ("￥{}", "shift_jis")])
def test_a_garbled_currency_sign_does_not_hide_its_column(cell, encoding):
    content = ("Price;Volume\n" + "".join(f"{cell.format(p)};{p * p % 17}\n" for p in (10, 14, 11))).encode(encoding)
    with pytest.raises(socfw.SocfwError, match="line 2.*--encoding"):
        socfw.read_samples(io.BytesIO(content))
    assert socfw.read_samples(io.BytesIO(content), encoding=encoding).Price.tolist() == [10, 14, 11]


def test_charset_normalizer_misreads_small_western_files():
    library = pytest.importorskip("charset_normalizer")
    texts = [prices(*pair) for pair in WESTERN]
    assert [str(library.from_bytes(text.encode("cp1252")).best()) for text in texts] != texts


def workbook(odd_cell):
    """Three hours of prices with `odd_cell` in the middle, and a hidden sheet of other numbers."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Date", "Price"])
    hidden = book.create_sheet("Old")
    hidden.sheet_state = "hidden"
    for hour, value in enumerate([1.5, odd_cell, 2.5]):
        book.active.append([dt.datetime(2024, 3, 5, hour, 30), value])
        hidden.append([7.5 + hour])
    book.save(content)
    return io.BytesIO(content.getvalue())


def test_an_error_cell_is_refused():
    with pytest.raises(socfw.SocfwError, match="row 3: '#DIV/0!'"):
        socfw.read_samples(workbook("#DIV/0!"))


@pytest.mark.parametrize("cell", ["#N/A", "=B2*2"])
def test_a_cell_with_no_value_is_skipped(cell):
    with pytest.warns(socfw.SocfwWarning, match="Skipped 1 row"):
        frame = socfw.read_samples(workbook(cell))
    assert frame.Price.to_dict() == {dt.datetime(2024, 3, 5, 0, 30): 1.5, dt.datetime(2024, 3, 5, 2, 30): 2.5}


def test_a_hidden_sheet_is_read_by_name():
    assert socfw.read_samples(workbook(2), sheet="Old").value.tolist() == [7.5, 8.5, 9.5]


def test_calamine_cannot_tell_an_error_cell_from_an_empty_one():
    library = pytest.importorskip("python_calamine")
    error, empty = (library.load_workbook(workbook(c)).get_sheet_by_index(0).to_python() for c in ("#DIV/0!", None))
    assert error == empty
