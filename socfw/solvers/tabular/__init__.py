"""Dynamic programming over tables of states, controls and noises. It is exact where those are finite."""
