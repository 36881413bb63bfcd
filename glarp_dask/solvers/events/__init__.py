"""Poisson regressions on fine bins, at a cost that follows the events and not the bins."""
