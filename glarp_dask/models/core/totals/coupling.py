"""Joint paths from forecasts of single cells, by a Gaussian copula."""

from itertools import islice

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.forecasts import in_pieces
from glarp_dask.models.core.totals.shocks import Shocks


def coupled_steps(marginal: Predictive, shocks: Shocks, paths: int, seed: int) -> Array:
    """(path, step, series): paths over successive steps, on which every cell keeps its distribution.

    An error lasts as long as the growth of the spread s_h implies. As in an autoregression, the normal scores
    are z_h = ρ_h z_{h−1} + √(1 − ρ_h²) ε_h, with ρ_h² = 1 − s_1² / s_h². Counts are taken as logarithms.
    """
    values = _even_quantiles(marginal, paths)
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = (np.log1p(np.maximum(values, 0)) if marginal.discrete else values).var(axis=0)
        fresh = np.clip(np.nan_to_num(variances[0] / variances, nan=1), 0, 1)[..., None]
    scores: Array | float = 0.0
    for step, shock in enumerate(islice(shocks.steps(np.random.default_rng(seed), paths), len(fresh))):
        scores = np.sqrt(1 - fresh[step]) * scores + np.sqrt(fresh[step]) * shock
        values[:, step] = _in_order_of(values[:, step], np.transpose(scores))
    return values


def coupled_rows(marginal: Predictive, shocks: Shocks, paths: int, seed: int) -> Array:
    """(path, row, series) for rows that are each a forecast of one step. The rows are to be read singly."""
    scores = next(shocks.steps(np.random.default_rng(seed), paths)).T
    return _in_order_of(_even_quantiles(marginal, paths), scores[:, None])


def _even_quantiles(marginal: Predictive, count: int) -> Array:
    levels = ((np.arange(count) + 0.5) / count).tolist()
    return np.concatenate([piece.quantiles(levels) for _, piece in in_pieces(marginal)], axis=-1)


def _in_order_of(rising: Array, scores: Array) -> Array:
    """The values, moved along the first axis to have the ranks of `scores`."""
    return np.take_along_axis(rising, scores.argsort(axis=0).argsort(axis=0), axis=0)
