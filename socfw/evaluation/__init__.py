"""Judging policies out of sample."""
