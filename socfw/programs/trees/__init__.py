"""Scenario trees, as one program in matrices or in Pyomo."""
