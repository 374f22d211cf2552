"""The solvers of one program: HiGHS, Clarabel, and our simplex for many small ones."""
