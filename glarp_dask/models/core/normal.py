"""A Gaussian forecast from its moments."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional


def normal(mean: Array, variance: Array) -> Conditional:
    """A constant series gets a spread at the level of rounding, so that its densities stay finite."""
    spread = np.sqrt(np.maximum(variance, 0))
    return Conditional(FAMILIES["gaussian"], mean, np.maximum(spread, 1e-12 * np.abs(mean) + 1e-100))
