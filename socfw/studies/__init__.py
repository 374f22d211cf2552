"""Comparing methods: on sample sets drawn from a truth, or along a history."""
