"""Values that are learnt at a few distances into the future, and needed at all of them."""

import numpy as np

from glarp_dask._core.types import Array


def lead_shares(leads: Array, learnt_at: Array) -> Array:
    """(lead, learnt): interpolation in the logarithm of the lead, constant beyond the last one learnt."""
    shares = [np.interp(np.log(leads), np.log(learnt_at), unit) for unit in np.eye(len(learnt_at))]
    return np.transpose(shares)


def later_values(values: Array, age: Array, origins: Array, leads: Array) -> Array:
    """(origin, lead, series): `values` that many steps after each of the rows `origins`.

    They are NaN past the end of the origin's segment. `age` (time) counts the steps since a segment began.
    """
    rows = np.minimum(origins[:, None] + leads, len(values) - 1)
    inside = age[rows] == age[origins, None] + leads
    return np.where(inside[..., None], values[rows], np.nan)
