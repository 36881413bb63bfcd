"""`HiddenGLARP`: a sparse network beside explicit hidden states."""
