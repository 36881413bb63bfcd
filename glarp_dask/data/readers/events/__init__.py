"""Logs of events, and long tables, binned in time."""
