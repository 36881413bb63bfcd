"""Choosing each series' calibration: none, the one that all series share, or its own.

The terms minimise the quantile loss of the training errors, and not their likelihood. Real errors are not
exactly GEV, and the likelihood then serves the many calm steps at the cost of the upper quantiles.
A richer choice must lower the BIC, with the loss standing in for the likelihood.
"""

from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut_by_work
from glarp_dask.engine.tasks import hold, map_blocks
from glarp_dask.models.extremes.sparse_gev.calibration import TERMS, Outlook, level_of
from glarp_dask.models.extremes.sparse_gev.expectation import Cells, Noise
from glarp_dask.models.extremes.sparse_gev.scales import HIGHEST, LOWEST
from glarp_dask.solvers.gev.quantile_regression import (
    GUMBEL_SPREAD,
    QuantileFit,
    QuantileProblem,
    centred_quantiles,
)

FEWEST_ROWS = 100

_N_FITTED = len(TERMS) - 1
_MOST_SHARED_ROWS = 30_000
_SECONDS_A_CELL = 2e-5


class _Errors(NamedTuple):
    """One series' training errors, in `unit`s of their usual spread, so that series can be pooled."""

    problem: QuantileProblem
    uncalibrated_loss: float
    unit: float
    usual_variance: float

    @property
    def n_seen(self) -> int:
        return int((self.problem.response > self.problem.floor).sum())


def fit_terms(
    cells: Any, outlook: Any, noise: Noise, inflation: Array, known_xi: float | None, n_rows: int
) -> Array:
    """(term, series), NaN for the series that keep the model's own forecast. The first two are handles."""
    xi_limits = (LOWEST[2], HIGHEST[2]) if known_xi is None else (known_xi, known_xi)
    given = cells, outlook, noise, xi_limits
    blocks = cut_by_work(len(inflation), _SECONDS_A_CELL * len(inflation) * n_rows)
    terms = np.hstack(
        map_blocks(_block_terms, blocks, hold(_shared_fit, *given), *given, label="Calibrating")
    )
    # Errors on new rows are larger than those in training.
    terms[[TERMS.index("log_sigma"), TERMS.index("log_tau")]] += np.log1p(inflation) / 2
    return terms


def _shared_fit(
    cells: Cells, outlook: Outlook, noise: Noise, xi_limits: tuple[float, float]
) -> QuantileFit | None:
    """One fit to the errors of evenly spaced series of maxima, if it is worth its terms."""
    maxima = np.flatnonzero(~cells.censored.any(axis=1))
    spacing = max(1, len(maxima) * cells.values.shape[1] // _MOST_SHARED_ROWS)
    sample = [each for series in maxima[::spacing] if (each := _errors(series, cells, outlook, noise))]
    if len(sample) < 2:
        return None
    pooled = QuantileProblem(*map(np.concatenate, zip(*(each.problem for each in sample), strict=True)))
    fit = pooled.solve(xi_limits)
    gain = sum(each.n_seen * (each.uncalibrated_loss - _loss(each, fit)) for each in sample)
    return fit if gain > _price(len(pooled.response)) else None


def _block_terms(
    block: slice,
    shared: QuantileFit | None,
    cells: Cells,
    outlook: Outlook,
    noise: Noise,
    xi_limits: tuple[float, float],
) -> Array:
    terms = np.full((len(TERMS), block.stop - block.start), np.nan)
    for series in range(terms.shape[1]):
        if (errors := _errors(block.start + series, cells, outlook, noise)) is None:
            continue
        own = errors.problem.solve(xi_limits)
        choices = [
            (errors.uncalibrated_loss, None),
            (_loss(errors, own) + _price(errors.n_seen) / errors.n_seen, own),
        ]
        if shared:
            choices.append((_loss(errors, shared), shared))
        if best := min(choices, key=lambda choice: choice[0])[1]:
            terms[:, series] = _as_terms(best, errors)
    return terms


def _errors(series: int, cells: Cells, outlook: Outlook, noise: Noise) -> _Errors | None:
    """None if too few of the series' values are known."""
    errors, censored = cells.values[series] - outlook.mean[:, series], cells.censored[series]
    rows = np.isfinite(errors)
    if (rows & ~censored).sum() < FEWEST_ROWS:
        return None
    own = Outlook(*(each[rows, series] for each in outlook))
    scale, usual = noise.scale[series], float(np.median(own.variance))
    spreads = np.sqrt(own.variance + (GUMBEL_SPREAD * scale) ** 2)
    unit, ones, level = float(np.median(spreads)), np.ones(len(spreads)), level_of(own)
    threshold = cells.values[series, censored].max(initial=-np.inf)
    problem = QuantileProblem(
        errors[rows] / unit,
        (threshold - own.mean) / unit,
        np.c_[ones, level, own.discounted / unit, own.drift / unit],
        np.c_[ones, level, own.roughness],
        np.maximum(own.variance - usual, 0) / unit**2,
    )
    usual_quantiles = centred_quantiles(problem.levels, usual, scale, noise.xi[series])
    return _Errors(problem, problem.loss(np.outer(usual_quantiles, spreads) / unit**2), unit, usual)


def _loss(errors: _Errors, fit: QuantileFit) -> float:
    return errors.problem.loss(errors.problem.quantiles(fit))


def _price(n_rows: int) -> float:
    return _N_FITTED * np.log(n_rows) / 2


def _as_terms(fit: QuantileFit, errors: _Errors) -> list[float]:
    offset, mean_by_level, by_discounted, by_drift = fit.mean_weights
    log_spread, by_level, by_roughness = fit.spread_weights
    named = {
        "log_sigma": log_spread + np.log(errors.unit * np.sin(fit.angle) / GUMBEL_SPREAD),
        "log_tau": log_spread + np.log(errors.unit * np.cos(fit.angle)),
        "xi": fit.xi,
        "by_level": by_level,
        "by_roughness": by_roughness,
        "by_discounted": by_discounted,
        "usual_variance": errors.usual_variance,
        "offset": errors.unit * offset,
        "mean_by_level": errors.unit * mean_by_level,
        "by_drift": by_drift,
    }
    return [named[term] for term in TERMS]
