"""Dates, time steps and bins."""
