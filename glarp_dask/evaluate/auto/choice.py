"""From the trials to what the fit keeps: weights and a calibration for each lead, and a table of scores."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.evaluate.auto.average import average, surprises
from glarp_dask.evaluate.auto.calibration import Calibration, Scale, calibrate, signs
from glarp_dask.evaluate.auto.moments import Moments
from glarp_dask.evaluate.auto.trials import HeldOut, Trials
from glarp_dask.evaluate.auto.weights import stacking_weights, without_slight

_WILD = 3.0  # standard deviations, beyond which an error counts by its size and not by its square
_REWEIGHTINGS = 3


class Choice(NamedTuple):
    leads: Array
    """(lead): the middle of each range of leads."""
    weights: Array
    """(lead, candidate)."""
    calibration: Calibration
    """With a row for each lead."""


def choose(trials: Trials, data: xr.DataArray, scale: Scale, eligible: Array) -> Choice:
    """`eligible` (candidate) marks those that may have weight."""
    ranges = lead_ranges(trials)
    weights = np.zeros((len(ranges), len(eligible)))
    for index, held_out in enumerate(ranges):
        weights[index, eligible] = _weights(held_out, eligible, scale.counts)
    weights = without_slight(weights)
    recent = held_out_surprises(trials, weights[0], data, scale)
    calibrations = [Calibration.neutral(scale)]
    for index, held_out in enumerate(ranges):  # each range of leads starts from the calibration of the last
        forecast = average(held_out.forecasts, weights[index, :, None, None, None], scale.counts)
        found = signs(forecast, recent[:, held_out.origins, None], scale)
        calibrations.append(
            calibrate(forecast, found, held_out.observed, scale, calibrations[-1], with_shape=index == 0)
        )
    leads = np.array([np.exp(np.log(held_out.leads).mean()) for held_out in ranges])
    return Choice(leads, weights, Calibration(*map(np.array, zip(*calibrations[1:], strict=True))))


def lead_ranges(trials: Trials) -> list[HeldOut]:
    """The held-out forecasts 1 step ahead, 2 to 3, 4 to 7, 8 to 15 and so on."""
    forecasts, observed, origins, leads = trials.further
    doublings = np.log2(leads).astype(int)
    ranges = [
        HeldOut(Moments(*(each[:, :, at] for each in forecasts)), observed[:, at], origins, leads[at])
        for at in doublings == np.unique(doublings)[:, None]
    ]
    return [trials.next_step, *(each for each in ranges if np.isfinite(each.observed).any())]


def held_out_surprises(trials: Trials, weights: Array, data: xr.DataArray, scale: Scale) -> Array:
    """(sign, time, series), for all rows of `data`. They are zero before the first fold."""
    forecasts, observed, origins, _ = trials.next_step
    forecast = average(Moments(*(each[:, :, 0] for each in forecasts)), weights[:, None, None], scale.counts)
    first = segment_starts(data[origins[0] + 1 :])
    found = surprises(forecast, observed[:, 0], first, scale.counts)
    return np.pad(found, ((0, 0), (origins[0] + 1, 0), (0, 0)))


def _weights(held_out: HeldOut, eligible: Array, counts: bool) -> Array:
    """(eligible candidate). Each error counts in units of the average's spread, so every series has a say."""
    forecasts, observed = Moments(*(each[eligible] for each in held_out.forecasts)), held_out.observed
    weights = np.full(eligible.sum(), 1 / eligible.sum())
    for _ in range(_REWEIGHTINGS):
        forecast = average(forecasts, weights[:, None, None, None], counts)
        # A candidate is charged with the average's error where it has no forecast of its own.
        errors = observed - np.where(np.isnan(forecasts.mean), forecast.mean, forecasts.mean)
        variance, squares = forecast.variance(counts), (observed - forecast.mean) ** 2
        importance = 1 / (variance * np.sqrt(1 + squares / (_WILD**2 * (variance + counts))))
        weights = stacking_weights(
            np.nan_to_num(errors).reshape(len(errors), len(observed), -1),
            np.nan_to_num(importance).reshape(len(observed), -1),
        )
    return weights
