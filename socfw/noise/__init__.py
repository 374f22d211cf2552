"""Distributions, their finite atoms, calendars, and paths drawn from them."""
