"""Solvers that decide by one program over a scenario tree."""
