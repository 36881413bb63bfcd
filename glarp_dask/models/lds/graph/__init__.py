"""What the stored states of an LDS say of its graph: edges, their tests, and the effects of inputs."""
