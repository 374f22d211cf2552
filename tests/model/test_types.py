"""What a type checker makes of a user's problem."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

USER = """
# mypy: allow-untyped-defs
from typing import assert_type
from collections.abc import Mapping
import numpy as np
import socfw
from socfw import Control, State

class Mine(socfw.Values):
    stock: float

class OnTheClass(socfw.Problem):
    sense = "max"
    discount = 0.9
    horizon = socfw.Finite(3)
    states = {"stock": State(0, [1, None], initial=np.ones(2))}
    controls = {"keep": Control(0, None, integer=[True, False])}
    noises = ("price",)

    def transition(self, s: Mine) -> dict[str, float]:
        return {"stock": assert_type(s.stock, float)}

    def objective(self, s: socfw.Values) -> float:
        return assert_type(s.node, int) * s.price * s["keep"]

    def terminal(self, s):
        return s.stock

class InInit(socfw.Problem):
    def __init__(self) -> None:
        self.discount, self.horizon = 0.9, socfw.Markov([[1.0]])
        self.states, self.controls = {"stock": State(initial=0)}, {"keep": Control()}
        self.noises = {"inflow": 4}

class AsProperties(socfw.Problem):
    @property
    def discount(self) -> float: return 0.9
    @property
    def horizon(self) -> socfw.Periodic: return socfw.Periodic(2)
    @property
    def states(self) -> dict[str, State]: return {}
    @property
    def noises(self) -> list[str]: return []

class Rule(socfw.Policy):
    def decide(self, s: Mine) -> dict[str, float]:
        return {"keep": s.stock}

def read(problem: socfw.Problem) -> None:
    assert_type(problem.states, Mapping[str, State])
    assert_type(problem.horizon, socfw.Graph)

class Mistaken(socfw.Problem):
    horizon = 12  # wrong
    states = {"stock": Control(0, 1)}  # wrong

    def objective(self, s: Mine) -> float:
        return s.node.upper()  # wrong
"""


def test_mypy_takes_each_way_to_write_a_problem_and_finds_mistakes(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text(USER)
    # From the project's folder, for its settings and the cache that `make lint` leaves.
    command = [sys.executable, "-m", "mypy", str(tmp_path / "user.py")]
    said = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True).stdout
    wrong = [k for k, line in enumerate(USER.splitlines(), 1) if line.endswith("# wrong")]
    assert [int(k) for k in re.findall(r"user\.py:(\d+): error", said)] == wrong, said
