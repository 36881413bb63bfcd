"""Scores, backtests and comparisons of fits."""
