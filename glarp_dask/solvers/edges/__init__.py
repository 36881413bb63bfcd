"""The evidence for edges, and their tests."""
