"""How the forecasts have fared since the settings were tuned, and whether to tune them afresh."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.data.series import segment_starts
from glarp_dask.models.core.fitted import Fitted
from glarp_dask.models.core.forecasts import ForecastOptions, label_forecast
from glarp_dask.models.core.update.record import Revisions

_ATTRIBUTE = "since_tuning"
_MOST_STEPS, _FEWEST_STEPS = 200, 8  # that are judged
_HISTORY_CELLS = 2_000_000
_CLEAR = 2.0  # standard errors
_LEAST_COVERAGE, _MOST_GROWTH, _MOST_UNTUNED, _MOST_REVISED = 0.8, 1.5, 0.25, 0.25


def fared(fit: Fitted, record: xr.DataArray, n_new: int) -> Array:
    """(step, 3): the fit's squared one-step error, the last value's, and the coverage of the 90% band.

    Each is a mean over the series, at one of the last `n_new` steps. A series' errors are in units of its
    root mean square change, so that none has more say for its units.
    """
    if not (n_new := min(n_new, _MOST_STEPS)):
        return np.zeros((0, 3))
    recent = record[-n_new - max(_HISTORY_CELLS // record.shape[1], _MOST_STEPS) :]
    try:
        with collect_warnings(quiet=True):
            predictive, observed = fit._predictive(recent)
            bands = ForecastOptions(horizon=1, quantiles=(0.05, 0.95))
            times = observed["time"][-n_new:].coords
            forecast = label_forecast(predictive.last(n_new), times, fit.status["series"].coords, bands)
    except InputError as error:
        warn(f"The earlier fit's forecasts of the new steps are not scored. {error}")
        return np.zeros((0, 3))
    values, (lower, upper) = np.asarray(observed, float), forecast["quantiles"].values
    with np.errstate(all="ignore"):
        changes = np.where(segment_starts(recent)[:, None], np.nan, values - np.roll(values, 1, axis=0)) ** 2
        unit, values = mean_of_known(changes), values[-n_new:]
        errors = (forecast["predicted_mean"].values - values) ** 2
        cells = np.array([errors / unit, changes[-n_new:] / unit, (lower <= values) & (values <= upper)])
    scored = np.isfinite(cells).all(axis=0)
    counts = scored.sum(axis=1)
    return (np.where(scored, cells, 0).sum(axis=2)[:, counts > 0] / counts[counts > 0]).T


class SinceTuning(NamedTuple):
    """What a chain of updates hands on."""

    updates: int
    tuned_steps: int
    """The length of the record that the settings were tuned on."""
    added_series: int
    scores: list[list[float]]
    """The latest rows of `fared`."""
    rescaled: bool
    """Whether an update has revised the past by much."""

    @classmethod
    def stored_in(cls, dataset: xr.Dataset) -> Self:
        stored = dataset.attrs.get(_ATTRIBUTE)
        return cls(**stored) if stored else cls(0, dataset.attrs["n_steps"], 0, [], False)

    def store(self, dataset: xr.Dataset) -> xr.Dataset:
        return dataset.assign_attrs({_ATTRIBUTE: self._asdict()})

    def after(self, scores: Array, n_added: int, revised: Revisions) -> Self:
        return self._replace(
            updates=self.updates + 1,
            added_series=self.added_series + n_added,
            scores=[*self.scores, *scores.tolist()][-_MOST_STEPS:],
            rescaled=self.rescaled or revised.size > _MOST_REVISED,
        )

    def reasons_to_retune(self, n_steps: int, n_series: int) -> list[str]:
        reasons = []
        if len(self.scores) >= _FEWEST_STEPS:
            ours, of_last_value, covered = np.transpose(self.scores)
            span = f"over the last {len(ours)} steps"
            if _clearly_positive(np.sqrt(ours) - np.sqrt(of_last_value)):
                reasons.append(f"{span} the forecasts were clearly worse than the last value")
            if _clearly_positive(_LEAST_COVERAGE - covered):
                reasons.append(f"{span} the 90% bands covered only {covered.mean():.0%}")
        if n_steps > _MOST_GROWTH * self.tuned_steps:
            reasons.append(f"the record has grown from {self.tuned_steps:,} to {n_steps:,} steps")
        if self.added_series > _MOST_UNTUNED * n_series:
            reasons.append(f"{self.added_series:,} of the {n_series:,} series came after the tuning")
        if self.rescaled:
            reasons.append(f"past values were revised by more than {_MOST_REVISED:.0%} of their size")
        return reasons


def _clearly_positive(by_step: Array) -> bool:
    """Series share their shocks, so it is the steps that count as independent."""
    return bool(by_step.mean() > _CLEAR * by_step.std(ddof=1) / np.sqrt(len(by_step)))
