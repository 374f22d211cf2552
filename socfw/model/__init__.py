"""What a problem is: variables, horizons, noise, and the traced form that solvers read."""
