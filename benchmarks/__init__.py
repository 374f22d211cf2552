"""Side-by-side timings. `python -m benchmarks` runs them; docs/benchmarks.md gives the method."""
