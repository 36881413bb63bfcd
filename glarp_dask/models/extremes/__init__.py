"""Models of extremes, and the networks that are compared with them."""
