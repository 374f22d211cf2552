"""Prints each lower bound in pyproject.toml as an exact pin, for `make test-lowest`.

The argument names extras, as in "test,nonlinear". Their bounds replace the usual ones.
"""

import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [line for extra in sys.argv[1].split(",") for line in project["optional-dependencies"][extra]]
    pins = dict(line.split(">=") for line in project["dependencies"] + extras if ">=" in line)
    print("\n".join(f"{name}=={version}" for name, version in pins.items()))
