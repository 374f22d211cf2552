"""Runs the manual's examples, so that the output which a page shows is the output that a reader gets.

`python -m docs.site.outputs [PAGE ...]` writes that output into the pages, and tests/test_docs.py compares it.

A page's `python` and `sh` blocks run in order, in one empty folder. A `text` block straight after one is its output.
A comment on the line before a block changes what is done with it:

    <!-- file: lake.py -->       The block is written to that file, and not run.
    <!-- paragraphs: 3 -->       Only the first paragraphs of a long output are shown.
    <!-- not run: REASON -->     The block needs something that a test does not have, such as a download.
"""

import argparse
import io
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import time
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import socfw
from socfw.cli import main as socfw_command

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(
    r"^(?:<!-- (?:file: (?P<file>\S+)|paragraphs: (?P<paragraphs>\d+)|not run: (?P<reason>[^\n]+)) -->\n)?"
    r"```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?P<output>\n?```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
_NUMBER = re.compile(r"((?:(?<![\w.])-)?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
_TIMING = re.compile(r"\b\d+(\.\d+)? ?(s|seconds?)\b")
_RULE = re.compile(r"[─━]+|-{3,}")  # a table's rules are as long as its numbers are wide
_WIDTH = 80  # longer sentences are wrapped, as in a terminal
_RELATIVE = 1e-3  # the solvers' default accuracy
_ROUNDING = 1e-6  # a gap or a residual below this is rounding, which differs between processors
_ESTIMATE = 0.5  # a number with an exponent is an error estimate, of which only the size can be repeated


@dataclass(frozen=True)
class Example:
    language: str
    code: str
    shown: str
    file: str | None
    paragraphs: int | None
    runs: bool
    output_span: tuple[int, int]  # where the page has its output, or would have it


def examples(text: str) -> list[Example]:
    return [
        Example(
            found["language"],
            found["code"],
            found["shown"] or "",
            found["file"],
            paragraphs=int(found["paragraphs"]) if found["paragraphs"] else None,
            runs=not found["reason"],
            output_span=found.span("output") if found["output"] else (found.end(), found.end()),
        )
        for found in _BLOCK.finditer(text)
    ]


def commands(code: str) -> list[str]:
    """The commands in a shell block, each on one line."""
    return [line for line in code.replace("\\\n", " ").splitlines() if line.strip()]


def run(text: str, folder: Path) -> list[tuple[Example, str]]:
    """Each example that runs, with what it printed. One that fails raises an error."""
    scope: dict[str, Any] = {"__name__": "__docs__"}
    with _as_a_reader(folder):
        running = [example for example in examples(text) if example.runs]
        return [(example, _tidy(_run(example, scope), example.paragraphs)) for example in running]


@contextmanager
def _as_a_reader(folder: Path) -> Iterator[None]:
    """In the folder, with this environment activated and no windows."""
    settings = {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]),
        "PYTHONPATH": str(ROOT),
        "COLUMNS": str(_WIDTH),
        "MPLBACKEND": "Agg",
    }
    with chdir(folder), mock.patch.dict(os.environ, settings), mock.patch.object(sys, "path", [str(folder), *sys.path]):
        try:
            yield
        finally:
            for script in folder.glob("*.py"):
                sys.modules.pop(script.stem, None)
            if pyplot := sys.modules.get("matplotlib.pyplot"):
                pyplot.close("all")


def _run(example: Example, scope: dict[str, Any]) -> str:
    if example.file:
        Path(example.file).write_text(example.code, encoding="utf-8")
        return ""
    if example.language == "python":
        return _run_python(example.code, scope)
    return "".join(map(_run_command, commands(example.code)))


def _run_command(command: str) -> str:
    if command.startswith("socfw ") and not re.search(r"[|<>$;&]", command):
        return _run_socfw(shlex.split(command, comments=True))  # in this process, whose kernels are loaded already
    done = subprocess.run(command, shell=True, capture_output=True, encoding="utf-8")
    return _printed(command, done.returncode, done.stdout, done.stderr)


def _run_python(code: str, scope: dict[str, Any]) -> str:
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", socfw.SocfwWarning)
        exec(code, scope)
    ours = [warning.message for warning in caught if issubclass(warning.category, socfw.SocfwWarning)]
    return "".join(f"SocfwWarning: {message}\n" for message in ours) + printed.getvalue()


def _run_socfw(words: list[str]) -> str:
    status: Any = 0
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            with mock.patch.object(sys, "argv", words):
                socfw_command()
        except SystemExit as stopped:
            status = stopped.code
    return _printed(shlex.join(words), status, out.getvalue(), err.getvalue())


def _printed(command: str, status: Any, out: str, err: str) -> str:
    """A command's warnings and its result. The rest of standard error is progress, which depends on the machine."""
    if status:
        raise RuntimeError(f"`{command.strip()}` ended with status {status}:\n{out}{err}")
    return "".join(line for line in err.splitlines(keepends=True) if line.startswith("Warning: ")) + out


def _tidy(output: str, paragraphs: int | None) -> str:
    parts = output.strip("\n").split("\n\n")
    if paragraphs and len(parts) > paragraphs:
        parts = [*parts[:paragraphs], "..."]
    return "".join(_wrapped(line.rstrip()) + "\n" for line in "\n\n".join(parts).splitlines())


def _wrapped(line: str) -> str:
    """Tables, and code that a reader may copy, are left as they are."""
    if not line.endswith((".", ":")):
        return line
    return textwrap.fill(line, _WIDTH, break_long_words=False, break_on_hyphens=False)


def agree(shown: str, printed: str) -> bool:
    """Whether two outputs are the same, but for spacing, timings and the last digits of their numbers."""
    ours, theirs = (_NUMBER.split(_RULE.sub("", _TIMING.sub("TIME", text))) for text in (shown, printed))
    return (
        len(ours) == len(theirs)
        and all(a.split() == b.split() for a, b in zip(ours[::2], theirs[::2]))
        and all(_same_number(a, b) for a, b in zip(ours[1::2], theirs[1::2]))
    )


def _same_number(shown: str, printed: str) -> bool:
    a, b, both = float(shown.replace(",", "")), float(printed.replace(",", "")), shown + printed
    if "e" in both:
        return math.isclose(a, b, rel_tol=_ESTIMATE, abs_tol=_ROUNDING)
    if "." not in both and "," not in both:  # a count, or part of a date
        return a == b
    decimals = max(len(number.partition(".")[2]) for number in (shown, printed))
    last_digit = 1.5 * 10.0**-decimals
    return math.isclose(a, b, rel_tol=_RELATIVE, abs_tol=max(last_digit, _ROUNDING))


def rewritten(text: str, results: list[tuple[Example, str]]) -> str:
    """The page with what its examples printed."""
    for example, printed in reversed(results):
        start, end = example.output_span
        text = text[:start] + (printed and f"\n```text\n{printed}```\n") + text[end:]
    return text


def _keep_figures(text: str, folder: Path) -> None:
    """Copy the pictures that the page both writes and shows."""
    for name in re.findall(r"figures/([\w.]+)", text):
        if (folder / name).exists():
            shutil.copyfile(folder / name, ROOT / "docs" / "figures" / name)


def main() -> None:
    known = {page.stem: page for page in PAGES}
    parser = argparse.ArgumentParser(description="Run the manual's examples, and write their output into its pages.")
    parser.add_argument("pages", nargs="*", help="such as README or tutorial; by default, all")
    parser.add_argument("--figures", action="store_true", help="also keep the pictures that the examples draw")
    options = parser.parse_args()
    names = [Path(name).stem for name in options.pages] or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no page {unknown[0]}")
    failed = False
    for name in names:
        text, began = known[name].read_text(encoding="utf-8"), time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            try:
                results = run(text, Path(folder))
            except Exception as error:
                failed = True
                print(f"{name}: FAILED with {type(error).__name__}: {error}", flush=True)
                continue
            if options.figures:
                _keep_figures(text, Path(folder))
        known[name].write_text(rewritten(text, results), encoding="utf-8")
        if results:
            changed = sum(not agree(example.shown, printed) for example, printed in results)
            print(f"{name}: {changed} of {len(results)} outputs changed ({time.monotonic() - began:.1f} s)", flush=True)
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
