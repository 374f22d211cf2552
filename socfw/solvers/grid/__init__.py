"""Dynamic programming on a grid of states."""
