"""What drives what, and what comes next, in many time series at once."""

__version__ = "0.1.0"
