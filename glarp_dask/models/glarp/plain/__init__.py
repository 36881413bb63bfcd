"""`GLARP`: the sparse network without hidden drivers."""
