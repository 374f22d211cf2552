"""A stage as a program against the grid: for many controls, and for duals."""
