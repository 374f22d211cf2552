"""A program with the user's names, so that it can be written out."""

from typing import NamedTuple

from .lowering.stage import StageProgram
from .program import Program


class Named(NamedTuple):
    """`sign` turns its cost into the problem's own objective."""

    program: Program
    columns: list[str]
    rows: list[str]
    sign: float
    title: str


def column_names(stage: StageProgram) -> list[str]:
    return [*stage.labels, *["auxiliary"] * (stage.width - len(stage.labels))]


def named_stage(stage: StageProgram, program: Program) -> Named:
    """Any further columns and rows stand for what follows the stage."""
    height, width = program.matrix.shape
    columns = column_names(stage) + ["future"] * (width - stage.width)
    rows = [*stage.row_names, *["cut"] * (height - stage.height)]
    return Named(program, columns, rows, stage.model.sign, f"node {stage.stage.node}")
