"""The manual's code runs, and the manual matches the package."""

import doctest
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import problems
import socfw
from socfw.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = 2 + np.random.default_rng(0).exponential(size=80)
    pd.DataFrame({"Date": pd.date_range("2024-01-01", periods=80), "Price": prices}).to_csv("prices.csv", index=False)
    text, scope = page.read_text(), {"__name__": "__docs__"}
    for line in re.findall(r"^\$ (socfw .*)", text, re.MULTILINE):
        monkeypatch.setattr(sys, "argv", shlex.split(line))
        with pytest.raises(SystemExit) as stopped:
            main()
        assert not stopped.value.code, line
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, scope)
    assert "socfw" in scope and not re.search(r"\bnan\b", capsys.readouterr().out, re.IGNORECASE)


def test_links_lead_somewhere():
    for page in PAGES:
        assert all(
            (page.parent / target).exists() for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
        ), page


def test_every_public_name_is_listed():
    api, stub = (ROOT / "docs" / "api.md").read_text(), (ROOT / "socfw" / "__init__.pyi").read_text()
    assert [name for name in socfw.__all__ if f"`{name}`" not in api or f" as {name}" not in stub] == []
    assert all(getattr(socfw, name) for name in socfw.__all__)


def test_every_public_name_has_a_docstring_with_an_example():
    def has_example(item):
        return bool(doctest.DocTestParser().get_examples(item.__doc__ or ""))

    modules = (socfw, socfw.math, problems)
    assert [name for module in modules for name in module.__all__ if not has_example(getattr(module, name))] == []
