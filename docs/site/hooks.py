"""What MkDocs builds beyond docs/: a home page from the README, and a reference from the docstrings.

The README's tables of pages give the menu, and the table of names in api.md gives the reference its pages.
"""

import inspect
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import problems
import socfw
import socfw.solvers.sddp.solution  # SDDP itself loads its Solution only when it solves

ROOT = Path(__file__).parents[2]


def _descendants(kind: type) -> list[type]:
    return [found for child in kind.__subclasses__() for found in (child, *_descendants(child))]


def _results() -> list[str]:
    """The classes that public functions return, but that have no public name of their own."""
    public = [getattr(socfw, name) for name in socfw.__all__]
    returned = [item.__annotations__.get("return") for item in public if inspect.isfunction(item)]
    kinds = [kind for kind in [*_descendants(socfw.Solution), *returned] if inspect.isclass(kind)]
    paths = [f"{kind.__module__}.{kind.__name__}" for kind in kinds if kind not in public]
    return [path for path in dict.fromkeys(paths) if path.startswith("socfw.")]


def _areas() -> dict[str, list[str]]:
    """The objects on each page of the reference, by its title."""
    table = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| (`.+) \|$", table, re.MULTILINE)
    areas = {title: [f"socfw.{name}" for name in re.findall(r"`(\w+)`", names)] for title, names in rows}
    return areas | {"Results": _results(), "Built-in problems": [f"problems.{name}" for name in problems.__all__]}


def _address(area: str) -> str:
    return f"reference/{area.lower().replace(' ', '-')}.md"


def _readme() -> str:
    return (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](").replace('src="docs/', 'src="')


def _sections() -> list[dict[str, list[dict[str, str]]]]:
    """Each table under the README's "Manual" is a section of the menu, named by its first heading."""
    tables = re.findall(r"^\| (.+?) \|.*\n\|---.*\n((?:\|.*\n)+)", _readme().split("## Manual")[1], re.MULTILINE)
    link = re.compile(r"\[([^]]+)\]\(([\w-]+\.md)\)")
    return [{heading: [{title: page} for title, page in link.findall(rows)]} for heading, rows in tables]


def on_config(config: MkDocsConfig) -> None:
    names = {"Classes and functions": [{area: _address(area)} for area in _areas()]}
    config.nav = [{"Home": "index.md"}, *_sections(), names]


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", content=_readme()))
    for area, names in _areas().items():
        entries = "".join(f"\n::: {name}\n" for name in names)
        files.append(File.generated(config, _address(area), content=f"# {area}\n{entries}"))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Lead links to the README to the home page. In api.md, link each public name to its entry."""
    markdown = markdown.replace("](../README.md", "](index.md")
    if page.file.src_uri != "api.md":
        return markdown
    names, heading, rest = markdown.partition("\n## ")
    for name in socfw.__all__:
        names = names.replace(f"`{name}`", f"[`{name}`][socfw.{name}]")
    return names + heading + rest
