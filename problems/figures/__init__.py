"""`python -m problems.figures` writes the paper's figures and their tables."""
