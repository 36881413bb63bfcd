"""The table of what was tried, with held-out scores."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.evaluate import scores
from glarp_dask.evaluate.auto.average import average, mean_and_excess
from glarp_dask.evaluate.auto.calibration import Calibration, Scale, distribution, signs
from glarp_dask.evaluate.auto.choice import Choice, held_out_surprises
from glarp_dask.evaluate.auto.counts import TailedCounts
from glarp_dask.evaluate.auto.leads import lead_shares
from glarp_dask.evaluate.auto.moments import Moments
from glarp_dask.evaluate.auto.trials import HeldOut, Trials
from glarp_dask.evaluate.baselines import LAST_VALUE
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional, Predictive
from glarp_dask.models.core.forecasts import normal
from glarp_dask.models.core.model import Model

AVERAGE = "calibrated average"
_SCORES = ["crps", "rmse", "coverage"]
_CELLS_SCORED = 20_000


def candidate_table(
    models: Mapping[str, Model],
    found: Mapping[str, Array],
    weights: Mapping[str, float],
    notes: Mapping[str, str],
) -> pd.DataFrame:
    """A row for each model and for the average, the best first. `found` is from `held_out_scores`."""
    names = [*models, AVERAGE]
    table = pd.DataFrame(dict(found), _SCORES, names, dtype=float).T
    table.insert(0, "weight", pd.Series(weights).reindex(list(models), fill_value=0.0))
    table.insert(2, "relative_crps", table["crps"] / (table["crps"][LAST_VALUE] or np.nan))
    table["settings"] = [*(model._described() for model in models.values()), ""]
    table["note"] = [notes.get(name, "") for name in names]
    return table.sort_values("crps", kind="stable").reset_index(names="model")


def held_out_scores(
    trials: Trials, choice: Choice, data: xr.DataArray, scale: Scale, horizon: int, baselines: Collection[str]
) -> dict[str, Array]:
    """The scores of each candidate and of the average, up to `horizon` and on the cells that all forecast.

    A candidate is scored as the Gaussian or negative binomial with its mean and variance. The `baselines`
    are Gaussian, as in a backtest.
    """
    forecasts, observed, origins, leads = _up_to(horizon, trials)
    common = np.isfinite(observed + forecasts.mean.sum(axis=0))
    if not common.any():
        return {}
    # From here on, each cell is a row of one series.
    origin, lead, series = np.random.default_rng(0).permutation(np.argwhere(common))[:_CELLS_SCORED].T
    observed = observed[origin, lead, series, None]
    forecasts = Moments(*(each[:, origin, lead, series, None] for each in forecasts))
    each = {
        name: _matching(Moments(*moments), scale.counts and name not in baselines)
        for name, *moments in zip(trials.names, *forecasts, strict=True)
    }
    recent = held_out_surprises(trials, choice.weights[0], data, scale)[:, origins[origin], series, None]
    shares, scale = lead_shares(leads, choice.leads)[lead], scale._replace(usual=scale.usual[series, None])
    combined = average(forecasts, (shares @ choice.weights).T[..., None], scale.counts)
    calibration = Calibration(*(shares @ part for part in choice.calibration))
    each[AVERAGE] = distribution(combined, signs(combined, recent, scale), calibration, scale)
    return {
        name: np.array([score(forecast, observed) for score in (_crps, scores.rmse, scores.coverage)])
        for name, forecast in each.items()
    }


def _up_to(horizon: int, trials: Trials) -> HeldOut:
    if horizon == 1:
        return trials.next_step
    first, further = trials.next_step, trials.further
    rows = further.origins - first.origins[0]
    forecasts = np.concatenate([np.array(first.forecasts)[:, :, rows], further.forecasts], axis=3)
    observed = np.concatenate([first.observed[rows], further.observed], axis=1)
    leads = np.r_[1, further.leads][:horizon]
    return HeldOut(Moments(*forecasts[:, :, :, :horizon]), observed[:, :horizon], further.origins, leads)


def _matching(forecast: Moments, counts: bool) -> Predictive:
    if not counts:
        return normal(*forecast)
    mean, excess = mean_and_excess(forecast, counts)
    return Conditional(FAMILIES["negative_binomial"], np.log(mean), 1 / excess)


def _crps(forecast: Predictive, observed: Array) -> float:
    if isinstance(forecast, Conditional) and isinstance(forecast.family, TailedCounts):
        return forecast.family.crps(observed, forecast.eta, forecast.dispersion).mean()
    return scores.crps(forecast, observed)
