"""The table of what was tried, with held-out scores."""

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.evaluate import scores
from glarp_dask.evaluate.auto.average import Average, average
from glarp_dask.evaluate.auto.calibration import Calibration, Scale, distribution, signs
from glarp_dask.evaluate.auto.choice import Choice, held_out_surprises
from glarp_dask.evaluate.auto.counts import TailedCounts
from glarp_dask.evaluate.auto.leads import lead_shares
from glarp_dask.evaluate.auto.moments import Moments
from glarp_dask.evaluate.auto.trials import Trials
from glarp_dask.families.predictive import Conditional, Predictive
from glarp_dask.models.core.forecasts import normal

SCORES = ("crps", "rmse", "coverage")
_CELLS_SCORED = 10_000


def held_out_scores(
    trials: Trials, choice: Choice, data: xr.DataArray, scale: Scale, horizon: int, baselines: Array
) -> Array:
    """(candidate + 1, score), over the steps up to `horizon`. The last row is the calibrated average.

    A candidate is scored as the Gaussian or negative binomial with its mean and variance. The `baselines`
    (candidate) are Gaussian, as in a backtest. All are scored on the cells that all forecast.
    """
    forecasts, observed, origins, leads = trials.next_step
    if horizon > 1:
        further, count = trials.further, horizon - 1
        rows, origins, leads = further.origins - origins[0], further.origins, np.r_[1, further.leads[:count]]
        both = np.concatenate(
            [np.array(forecasts)[:, :, rows], np.array(further.forecasts)[:, :, :, :count]], 3
        )
        forecasts, observed = Moments(*both), np.hstack([observed[rows], further.observed[:, :count]])
    common = np.isfinite(observed + forecasts.mean.sum(axis=0))
    cells = np.random.default_rng(0).permutation(np.argwhere(common))[:_CELLS_SCORED]
    if not len(cells):
        return np.full((len(baselines) + 1, len(SCORES)), np.nan)
    # From here on each cell is a row with one series.
    origin, lead, series = cells.T
    x = observed[origin, lead, series, None]
    forecasts = Moments(*(each[:, origin, lead, series, None] for each in forecasts))
    scale_by_row, shares = (
        scale._replace(usual=scale.usual[series, None]),
        lead_shares(leads, choice.leads)[lead],
    )

    def calibrated(forecast: Average, recent: Array, calibration: Calibration) -> Predictive:
        return distribution(forecast, signs(forecast, recent, scale_by_row), calibration, scale_by_row)

    recent = held_out_surprises(trials, choice.weights[0], data, scale)[:, origins[origin], series, None]
    each = [
        calibrated(average(forecasts, unit[:, None, None], True), recent, Calibration.neutral(scale))
        if scale.counts and not baseline
        else normal(forecasts.mean[index], forecasts.variance[index])
        for index, (unit, baseline) in enumerate(zip(np.eye(len(baselines)), baselines, strict=True))
    ]
    combined = average(forecasts, (shares @ choice.weights).T[..., None], scale.counts)
    each.append(calibrated(combined, recent, Calibration(*(shares @ part for part in choice.calibration))))
    return np.array([(_crps(one, x), scores.rmse(one, x), scores.coverage(one, x)) for one in each])


def _crps(forecast: Predictive, observed: Array) -> float:
    if isinstance(forecast, Conditional) and isinstance(forecast.family, TailedCounts):
        return forecast.family.crps(observed, forecast.eta, forecast.dispersion).mean()
    return scores.crps(forecast, observed)
