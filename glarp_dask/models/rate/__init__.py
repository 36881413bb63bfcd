"""An exponentially smoothed Poisson rate for each series."""
