"""The distribution of each series' extremes."""
