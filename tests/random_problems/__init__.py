"""Seeded random problems with known optima. From tests/, run `python -m random_problems --count 1000`."""

from .cases import FAMILIES, Case, case
from .judging import Verdict, judge

__all__ = ["FAMILIES", "Case", "Verdict", "case", "judge"]
