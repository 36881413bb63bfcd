"""Cells that lie too far out in their one-step forecasts."""
