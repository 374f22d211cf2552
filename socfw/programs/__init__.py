"""A stage or a tree as matrices, and the solvers for those."""
