"""A sparse network beside explicit hidden states, and what both models of hidden drivers share."""
