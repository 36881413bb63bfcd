"""A sparse network between the hidden locations of GEV distributions."""
