"""Sharing a target's events out among the sources that may have caused them."""

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array

_ROUNDS = 30


def expected_causes(design: sparse.csr_array, counts: Array, sums: Array, n_steps: int) -> Array:
    """(column): the events c_j = Σ_t y_t a_j x_tj / μ_t that each is expected to have caused.

    `design` has the rows with `counts` y > 0, and μ = b + Σ a_j x_j. In place of a lasso, which would tie
    most pairs at 0, the weights share an exponential prior with a fitted mean m. Each round of EM takes the
    posterior mean a_j = (c_j + 1) / (`sums`_j + 1 / m).
    """
    usual = counts.sum() / 2 / max(sums.sum(), 1e-300)
    level, weights = counts.sum() / 2 / n_steps, np.full(len(sums), usual)
    for _ in range(_ROUNDS):
        shares = counts / (level + design @ weights)
        caused = weights * (shares @ design)
        level *= shares.sum() / n_steps
        usual = max(caused.sum(), 1e-12) / max(sums.sum(), 1e-12)
        weights = (caused + 1) / (sums + 1 / usual)
    return caused
