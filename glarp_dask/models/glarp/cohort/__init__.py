"""A GLARP with `subjects`: a network for each."""
