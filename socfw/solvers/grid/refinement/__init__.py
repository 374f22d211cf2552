"""Measuring the error of a grid, and refining the grid until that error is small."""
