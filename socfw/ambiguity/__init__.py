"""What to believe about the noise: the four methods and the ambiguity sets."""
