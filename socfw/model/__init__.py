"""What a problem is: variables, horizons, policies, and the traced form that solvers read."""
