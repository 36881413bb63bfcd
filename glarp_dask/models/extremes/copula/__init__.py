"""A network on Gaussian scores."""
