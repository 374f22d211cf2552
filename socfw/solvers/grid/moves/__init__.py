"""The grid where ambiguity covers the moves between nodes."""
