"""ARMA likelihoods, estimates and forecasts, for many series at once."""
