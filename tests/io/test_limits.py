"""A file that is no table is refused early, and socfw runs where nothing can be written."""

import gzip
import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest

import socfw


class Endless(io.RawIOBase):
    """One line that never ends."""

    given = 0

    def read(self, size=-1):
        self.given += size
        return b"1" * size


def test_a_long_line_is_refused_before_it_is_read():
    with pytest.raises(socfw.SocfwError, match="line of over 1 MiB"):
        socfw.read_samples(stream := Endless())
    assert stream.given < 2**23


def workbook(rows):
    """A workbook whose sheet holds this XML after one row of its own."""
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append([1.5])
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"</sheetData>", rows.encode() + b"</sheetData>"))
    return changed.getvalue()


def text_cell(length):
    return f'<row r="2"><c r="A2" t="inlineStr"><is><t>{"x" * length}</t></is></c></row>'


BAD = {
    "gzip": (lambda: gzip.compress(b"price\n1\n" + b"1," * 2**22), "line of over"),
    "across pieces": (lambda: b"1\n" * (2**21 - 2**18) + b"1" * (2**20 + 1) + b"\n1\n", "line of over"),
    "columns": (lambda: b"1.5," * 20_000, "16,384 columns"),
    "late columns": (lambda: b"1;2\n" * 400 + b"1;" * 20_000, "16,384 columns|too many fields"),
    "cell": (lambda: b"price\n1\n" + b"1" * 40_000, "row 3, has a cell of over 32,767"),
    "quoted cell": (lambda: b"1;2\n" * 400 + b'3;"' + b"x\n" * 20_000 + b'"\n', "cell of over"),
    "padding": (lambda: b"a;" * 9000 + b"\n" + b"1;2\n" * 100_000, "empty cells"),
    "sheet cell": (lambda: workbook(text_cell(40_000)), "row 2, has a cell"),
    "huge sheet cell": (lambda: workbook(text_cell(2**22)), "cell of over"),
    "sheet columns": (lambda: workbook('<row r="2"><c r="ZZZ2"><v>1</v></c></row>'), "16,384 columns"),
    "sheet padding": (lambda: workbook('<row r="2"><c r="XFD2"><v>1</v></c></row><row r="99999"/>'), "empty cells"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_table_beyond_a_limit(name):
    content, words = BAD[name]
    with pytest.raises(socfw.SocfwError, match=words):
        socfw.read_samples(io.BytesIO(content()))


def test_old_mac_line_ends_make_no_long_line():
    assert len(socfw.read_samples(io.BytesIO(b"price\r" + b"1.2500000000\r" * 90_000))) == 90_000


NO_CACHE = """
import numba.core.caching as caching, numba

def refuse(self):
    raise PermissionError

caching._CacheLocator.ensure_cache_path = refuse
import numpy as np
from socfw.search.lattice import Lattice
print(Lattice([np.array([0.0, 2.0])]).interpolate(np.array([1.0, 5.0]), np.array([[0.5]]))[0])
import socfw.report.plots
"""


def test_no_folder_can_be_written(tmp_path):
    """A file stands for the home folder, since permissions do not stop root."""
    (home := tmp_path / "home").touch()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPLCONFIG", "NUMBA_CACHE"))}
    done = subprocess.run(
        [sys.executable, "-c", NO_CACHE],
        env=kept | {"HOME": str(home)},
        cwd=Path(socfw.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "2.0", done.stderr
    assert done.returncode == 0, done.stderr
