"""Prints each lower bound in pyproject.toml as an exact pin, for `make test-lowest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dev"]:
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
