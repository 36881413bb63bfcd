"""A simulated study of two groups, in memory or as files."""
