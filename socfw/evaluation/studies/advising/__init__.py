"""Chooses a process and a method for a history, and reports the choice on rows that the choosing never saw."""
