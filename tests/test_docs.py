"""The manual's examples print what it shows, and the manual matches the package."""

import doctest
import re
import shlex

import pytest
import typer.main

import problems
import socfw
from docs.site import outputs
from docs.site.outputs import PAGES, ROOT
from socfw.cli.commands import app

TEXTS = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
RUNNING = [name for name, text in TEXTS.items() if any(example.runs for example in outputs.examples(text))]


def stale(text, folder):
    """What the page shows and what was printed, wherever they disagree."""
    results = outputs.run(text, folder)
    return [(example.shown, printed) for example, printed in results if not outputs.agree(example.shown, printed)]


@pytest.mark.parametrize("name", RUNNING)
def test_the_examples_print_what_the_page_shows(name, tmp_path):
    found = stale(TEXTS[name], tmp_path)
    told = "".join(f"\nThe page shows:\n{shown}\nThe example printed:\n{printed}" for shown, printed in found)
    assert not found, f"{told}\nIf the new output is right, run `make examples PAGES={name}` and reread the page."


def test_no_block_is_passed_over_and_no_output_has_gone_wrong():
    for name, text in TEXTS.items():
        examples = outputs.examples(text)
        assert len(re.findall(r"```(?:python|sh|bash|console)\b", text)) == len(examples), name
        assert text.count("```text") == sum(bool(example.shown) and example.runs for example in examples), name
        assert not any(re.search(r"\bnan\b|np\.float64", example.shown, re.IGNORECASE) for example in examples), name


def test_commands_that_are_not_run_have_options_that_exist():
    blocks = [example for text in TEXTS.values() for example in outputs.examples(text) if not example.runs]
    lines = [line for block in blocks for line in outputs.commands(block.code) if line.startswith("socfw ")]
    assert lines
    for line in lines:
        _, name, *arguments = shlex.split(line, comments=True)
        typer.main.get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.parametrize(
    "shown, printed, same",
    [
        ("cost 1.5319", "cost  1.5320", True),
        ("it earned 12,345 in 3.1 s", "it earned 12,346 in 12 s", True),
        ("gap 2.8e-13", "gap 0", True),
        ("keep -0.00", "keep 0.00", True),
        ("cost 1.53", "cost 1.56", False),
        ("cost 1.53", "cost -1.53", False),
        ("cost 1.53", "cost nan", False),
        ("it earned 12,345", "it earned 12,400", False),
        ("gap 2.8e-13", "gap 0.001", False),
        ("order 4", "order 5", False),
        ("for 2025-01-01", "for 2026-01-01", False),
        ("MPC wins", "SDP wins", False),
        ("done", "Warning: a gap\ndone", False),
    ],
)
def test_outputs_may_differ_only_in_timings_and_last_digits(shown, printed, same):
    assert outputs.agree(shown, printed) == same


def test_a_stale_page_is_noticed_and_rewritten(tmp_path):
    page = "```python\nprint(6 * 7)\n```\n\n```text\n41\n```\n\nWords.\n\n```sh\necho hello\n```\n"
    assert stale(page, tmp_path) == [("41\n", "42\n"), ("", "hello\n")]
    mended = outputs.rewritten(page, outputs.run(page, tmp_path))
    assert mended == page.replace("41", "42") + "\n```text\nhello\n```\n"
    assert stale(mended, tmp_path) == []


@pytest.mark.parametrize("command", ["socfw solve no-such-problem", "exit 3"])
def test_a_command_that_fails_is_an_error(command, tmp_path):
    with pytest.raises(RuntimeError, match="ended with status"):
        outputs.run(f"```sh\n{command}\n```\n", tmp_path)


def test_links_lead_somewhere():
    for page in PAGES:
        targets = re.findall(r"\]\((?!https://)([^)#]+)[^)]*\)", TEXTS[page.name])
        targets += re.findall(r'<img src="([^"]+)"', TEXTS[page.name])
        assert [target for target in targets if not (page.parent / target).exists()] == [], page


def test_the_readme_lists_every_page():
    listed = TEXTS["README.md"].split("## Manual")[1]
    assert [name for name in TEXTS if name != "README.md" and f"(docs/{name})" not in listed] == []


def test_every_public_name_is_listed():
    api, stub = (ROOT / "docs" / "api.md").read_text(), (ROOT / "socfw" / "__init__.pyi").read_text()
    assert [name for name in socfw.__all__ if f"`{name}`" not in api or f" as {name}" not in stub] == []
    assert all(getattr(socfw, name) for name in socfw.__all__)


def test_every_public_name_has_a_docstring_with_an_example():
    def has_example(item):
        return bool(doctest.DocTestParser().get_examples(item.__doc__ or ""))

    modules = (socfw, socfw.math, problems)
    assert [name for module in modules for name in module.__all__ if not has_example(getattr(module, name))] == []
