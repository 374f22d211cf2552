"""The solvers of one program: HiGHS and Clarabel, each a `base.Backend`, and our simplex for many small ones."""
