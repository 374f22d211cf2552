"""Outer loops over a stage optimiser."""
