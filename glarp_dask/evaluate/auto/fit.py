"""The result of `Auto`."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.evaluate.auto.average import Average, average, surprises
from glarp_dask.evaluate.auto.calibration import Calibration, Scale, distribution, signs
from glarp_dask.evaluate.auto.leads import lead_shares
from glarp_dask.evaluate.auto.members import unpack
from glarp_dask.evaluate.auto.mixed_paths import mixed_paths
from glarp_dask.evaluate.auto.moments import Moments, moments_of
from glarp_dask.evaluate.auto.table import AVERAGE
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.fit import Fit, counted
from glarp_dask.models.core.forecasts import ForecastOptions, Future

_RECENT_CELLS, _FEWEST_RECENT_STEPS = 1_000_000, 100


class AutoFit(Fit[Any]):
    """A weighted average of fits, whose bands follow the size of the mean and the recent errors."""

    @property
    def candidates(self) -> pd.DataFrame:
        """A row for each model that was tried and for their average, the best first.

        The columns are `model`, `weight`, the held-out `crps`, `rmse` and `coverage` of the 90% band,
        `relative_crps` (over the last value's), `settings`, and a `note` that says why a model failed.

        `weight` is the model's share of the average. A candidate is scored as the Gaussian or negative
        binomial with its mean and variance. `settings` are the model and its options, and the `note` of a
        baseline is `baseline`. A failure harms no other row.

        The row `calibrated average` is the fit itself. Its weights were learnt on the steps that score it, so
        a backtest is the fairer test.
        """
        columns = self._dataset.attrs["candidate_columns"]
        return pd.DataFrame({name: self._dataset[f"candidate_{name}"].values for name in columns})

    @cached_property
    def _members(self) -> dict[str, Fit]:
        return unpack(self._dataset)

    @property
    def _scale(self) -> Scale:
        return Scale(self._dataset.attrs["family"], self._dataset["usual"].values)

    def _one_step(self, data: xr.DataArray) -> Predictive:
        forecast = one_step_average(self._members, self._dataset["weights"].values[0], data, self._scale)
        first = segment_starts(data)
        after = surprises(forecast, np.asarray(data, float), first, self._scale.counts)
        before = np.where(first[:, None], 0, np.roll(after, 1, axis=1))
        return self._calibrated(forecast, before, np.array([1]))

    def _ahead(self, future: Future) -> Predictive:
        stored, leads = self._dataset, np.arange(1, len(future.times) + 1)
        weights = lead_shares(leads, stored["lead"].values) @ stored["weights"].values
        if future.pairing:
            return mixed_paths(list(self._members.values()), weights, future)
        options = ForecastOptions(horizon=len(leads), paths=future.paths, seed=future.seed)
        forecasts = _of_each(self._members, lambda fit: fit._predictive_ahead(options, future.history)[0])
        recent = stored["surprises"].values
        if future.history is not None:
            recent = last_surprises(self._members, stored["weights"].values[0], future.history, self._scale)
        return self._calibrated(
            average(forecasts, weights.T[..., None], self._scale.counts), recent[:, None], leads
        )

    def _possible(self, row: Array, *, counts: bool) -> Array:
        if self.model.prepare or self._scale.family == "real":
            return super()._possible(row, counts=False)
        whole = (row == np.floor(row)) | (not self._scale.counts)
        return whole & (row >= 0) & (row <= (1 if self._scale.family == "binary" else np.inf))

    def _calibrated(self, forecast: Average, recent: Array, leads: Array) -> Predictive:
        shares = lead_shares(leads, self._dataset["lead"].values)
        calibration = Calibration(*(shares @ self._dataset[name].values for name in Calibration._fields))
        return distribution(forecast, signs(forecast, recent, self._scale), calibration, self._scale)

    def _facts(self) -> dict[str, str]:
        attrs, table = self._dataset.attrs, self.candidates.set_index("model")
        weights = table["weight"].sort_values(ascending=False)
        facts = {
            "kind": attrs["kind_of_data"],
            "model": ", ".join(f"{weight:.0%} {name}" for name, weight in weights[weights >= 0.005].items()),
            "tried": attrs["tried"],
        }
        if np.isfinite((own := table.loc[AVERAGE])["relative_crps"]):
            reach = min(self.model.horizon, attrs["reach"])
            facts["held out"] = (
                f"{'up to ' * (reach > 1)}{counted(reach, 'step')} ahead the CRPS is {own['crps']:.4g}, or "
                f"{own['relative_crps']:.0%} of the last value's; 90% bands cover {own['coverage']:.0%}"
            )
        if len(failed := table.index[table["note"].str.startswith("failed")]):
            facts["failed"] = f"{', '.join(failed)} (see `candidates`)"
        return facts | super()._facts()


def one_step_average(members: Mapping[str, Fit], weights: Array, data: xr.DataArray, scale: Scale) -> Average:
    """Each row of `data` given the rows before it, with `weights` (member)."""
    return average(
        _of_each(members, lambda fit: fit._predictive(data)[0]), weights[:, None, None], scale.counts
    )


def last_surprises(members: Mapping[str, Fit], weights: Array, data: xr.DataArray, scale: Scale) -> Array:
    """(sign, series): the surprises after the last row. Of large data, only the latest rows are looked at."""
    data = data[-max(_RECENT_CELLS // data.shape[1], _FEWEST_RECENT_STEPS) :].compute()
    forecast = one_step_average(members, weights, data, scale)
    return surprises(forecast, np.asarray(data, float), segment_starts(data), scale.counts)[:, -1]


def _of_each(members: Mapping[str, Fit], forecast: Callable[[Fit], Predictive]) -> Moments:
    """(member, time, series). The others stand in for a member that cannot forecast, so it does not warn.

    The first member needs the least of the data. What it refuses is refused.
    """
    found: list[Array] = []
    for fit in members.values():
        with collect_warnings(quiet=True):
            try:
                found.append(np.array(moments_of(forecast(fit))))
            except InputError:
                if not found:
                    raise
                found.append(np.nan * found[0])
    return Moments(*np.stack(found, axis=1))
