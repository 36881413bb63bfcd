"""Cohorts: the LDS cut by runs, subjects on held maps, and simulated studies."""
