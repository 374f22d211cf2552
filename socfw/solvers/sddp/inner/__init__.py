"""The bound on the side that cuts do not give."""
