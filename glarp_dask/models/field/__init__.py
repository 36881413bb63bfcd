"""Bayesian forecasts of a field from its leading patterns."""
