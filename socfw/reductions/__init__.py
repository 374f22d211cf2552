"""A problem and a process as one model, which solvers take like any other."""
