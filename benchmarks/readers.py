"""socfw's readers against charset-normalizer and python-calamine: python -m benchmarks.readers.

tests/io/test_libraries.py holds the differences that decide between them.
"""

import datetime as dt
import io
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import openpyxl

from socfw.io.files import decode

# Headers and a currency sign, by the encoding in which a spreadsheet saves them.
WESTERN = [
    ("Preço", "€"),
    ("Débit", "€"),
    ("Größe", "€"),
    ("Energía", ""),
    ("Price", "£"),
    ("Price", "€"),
    ("Price", "¥"),
]
CYRILLIC = [("Цена", ""), ("Приток воды", ""), ("Price", "€")]
JAPANESE = [("価格", ""), ("スポット価格", ""), ("Price", "￥")]
HEADERS = {
    "cp1252": WESTERN,
    "cp1251": CYRILLIC,
    "shift_jis": JAPANESE,
    "utf-16": WESTERN + CYRILLIC + JAPANESE,
    "utf-16-le": WESTERN + CYRILLIC + JAPANESE,
}
# Each reads the workbook `path` into `rows`, in a process of its own so that its peak memory is its own.
WORKBOOK_READERS = {
    "openpyxl": "import openpyxl; rows = list(openpyxl.load_workbook(path, read_only=True).active.values)",
    "calamine": "import python_calamine as c; rows = c.load_workbook(path).get_sheet_by_index(0).to_python()",
}
MEASURE = """
import sys, time
path = sys.argv[1]
{}
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(f"{{time.process_time():.2f}} s of CPU, {{int(peak) / 1024:.0f}} MiB")
"""


def small_files(encoding: str) -> Iterator[str]:
    for header, sign in HEADERS[encoding]:
        for rows in (3, 12, 60):
            yield f"Year;{header}\n" + "".join(f"{1960 + k};{sign}{10 + k * 7 % 31},{k % 10}5\n" for k in range(rows))


def encodings() -> None:
    import charset_normalizer

    for encoding in HEADERS:
        right: Counter[str] = Counter()
        texts = list(small_files(encoding))
        for text in texts:
            content = text.encode(encoding)
            right["socfw"] += decode(content, "the file") == text
            right["charset-normalizer"] += str(charset_normalizer.from_bytes(content).best()) == text
            narrowed = charset_normalizer.from_bytes(content, cp_isolation=list(HEADERS)).best()
            right["the same, choosing among these five"] += str(narrowed) == text
        print(f"{encoding}: of {len(texts)} files, decoded exactly by {dict(right)}")


def workbook(rows: int, stray: str | None = None) -> bytes:
    book, content = openpyxl.Workbook(), io.BytesIO()
    for k in range(rows):
        book.active.append([dt.datetime(2000, 1, 1) + dt.timedelta(hours=k), k / 7])
    if stray:
        book.active[stray] = 1
    book.save(content)
    return content.getvalue()


def workbooks() -> None:
    import socfw

    for title, content in (("50,000 rows", workbook(50_000)), ("3 rows and a cell at XFD1500", workbook(3, "XFD1500"))):
        print(f"{title} ({len(content):,} bytes)")
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "book.xlsx").write_bytes(content)
            for name, code in WORKBOOK_READERS.items():
                command = [sys.executable, "-c", MEASURE.format(code), str(path)]
                print(f"  {name}: {subprocess.check_output(command, text=True).strip()}")
        read, start, outcome = socfw.read_samples, time.process_time(), "read"
        try:
            read(io.BytesIO(content))
        except socfw.SocfwError:
            outcome = "refused"
        print(f"  read_samples: {outcome} in {time.process_time() - start:.2f} s of CPU")


if __name__ == "__main__":
    encodings()
    workbooks()
