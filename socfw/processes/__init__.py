"""Noise with memory: processes, and how they are fitted to a history."""
