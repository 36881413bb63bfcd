"""Each series' map between its values and standard normal scores."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.gev import Extreme
from glarp_dask.families.warped import knot_scores, sample_knots, to_scores

_KNOTS = 201
_LARGEST_SCORE = 4.0  # a value at the edge of a fitted support must not swamp a correlation


def fit_marginals(values: Array, gev: bool) -> Array:
    """(knot, series) from (series, time). A series whose GEV fit fails gets its ranks."""
    knots = np.full((_KNOTS, len(values)), np.nan)
    if gev:
        from glarp_dask.solvers.gev.maximum_likelihood import STATUSES, fit_gev

        found = fit_gev(values)
        sound = found.status == STATUSES.index("converged")
        location, log_scale, xi = found.parameters[sound].T
        g = -np.log(-special.log_ndtr(knot_scores(_KNOTS)))
        knots[:, sound] = Extreme(location, np.exp(log_scale), xi).at(g[:, None])
    for series in np.flatnonzero(np.isnan(knots[0]) & np.isfinite(values).any(axis=1)):
        knots[:, series] = sample_knots(values[series][np.isfinite(values[series])], _KNOTS)
    return knots


def normal_scores(knots: Array, values: Array) -> Array:
    """(series, time) Φ⁻¹(F(x)). Tied values get the middle of the levels that they share."""
    ends = [special.ndtr(to_scores(knots[:, None], values.T, lowest=side)[0]) for side in (True, False)]
    return np.clip(special.ndtri((ends[0] + ends[1]) / 2), -_LARGEST_SCORE, _LARGEST_SCORE).T.copy()
