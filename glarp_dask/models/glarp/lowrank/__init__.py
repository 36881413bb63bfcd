"""`LowRankGLARP`: a sparse network beside a low-rank part."""
