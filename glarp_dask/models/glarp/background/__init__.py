"""All of a GLARP's predictor besides its edges: the level, the inputs, and memories with shared weights."""
