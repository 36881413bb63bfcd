"""Data for the low-rank model: it stands in for hidden drivers, so they are what is simulated."""

from glarp_dask.models.glarp.hidden.simulator import HiddenGLARPSimulator


class LowRankGLARPSimulator(HiddenGLARPSimulator):
    """A random sparse network that a few slow, hidden drivers act on, and data from it."""
