"""Measuring the error of a grid, and refining the grid until that error is small.

`loop.py` is the loop. It starts from the first grid of `feasibility.py`, reads the evidence of each `SolvedGrid`, and
asks `knots.py` for the next one. Under a process, `memory.py` refines the chain around that same loop.
"""
