"""Numerical diagnosis and theorem checks."""
