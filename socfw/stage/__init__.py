"""One stage's optimisation: box search, matrix programs and Pyomo."""
