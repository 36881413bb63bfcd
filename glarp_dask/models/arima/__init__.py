"""A seasonal ARIMA model of each series."""
