"""Steps that ready data for a model, and are undone in its forecasts."""
