"""Fitting a GLARP: its regressions on the workers, their tuning, and the dataset that they add up to."""
