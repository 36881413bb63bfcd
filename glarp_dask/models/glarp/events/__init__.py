"""The path that a GLARP takes for a log in fine bins, where nearly every bin is empty."""
