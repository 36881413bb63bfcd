"""The LDS cut by runs, and subjects on held maps."""
