"""The result of `EventRate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional, Predictive, Simulated
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.forecasts import Future
from glarp_dask.solvers.stats.exponential_smoothing import smoothed

LARGEST_COUNT = 2.0**53  # beyond it, floats cannot tell whole numbers apart
_LEAST_RATE = 1e-12


class EventRateFit(Fit):
    """Forecasts are Poisson. Beyond one step, the rate follows simulated counts."""

    @property
    def rate(self) -> xr.DataArray:
        """(series): the expected number of events in the step after the training data."""
        return self._dataset["rate"]

    @property
    def decay(self) -> xr.DataArray:
        """(series): the weight of the old rate in each step."""
        return self._dataset["decay"]

    @property
    def baseline(self) -> xr.DataArray:
        """(series): the weight of the long-run mean."""
        return self._dataset["baseline"]

    def probability(
        self, events: int | Sequence[int], *, steps: float = 1, history: Any = None
    ) -> xr.DataArray:
        """(events, series): the chance (λd)ᵏ exp(−λd) / k! of exactly k events in the next d `steps`.

        λ is the rate at the end of the training data, or of `history`, and is held for the interval.
        """
        counts = np.asarray(events)
        if counts.ndim > 1 or counts.dtype.kind not in "iu" or (counts < 0).any() or not 0 < steps < np.inf:
            raise InputError("`events` should be whole numbers from 0 up, and `steps` a positive number.")
        level = self._last_level(None if history is None else self._training_data(history))
        chances = np.exp(_poisson(steps * self._rate_at(level)).log_density(counts[..., None]))
        dims = ("events", "series")[1 - counts.ndim :]
        return xr.DataArray(chances, {"events": counts, **self.rate.coords}, dims, name="probability")

    def _one_step(self, data: xr.DataArray) -> Predictive:
        rates = self._rate_at(self._levels(data)[:-1])
        return _poisson(np.where(segment_starts(data)[:, None], np.nan, rates))

    def _ahead(self, future: Future) -> Predictive:
        level = self._last_level(future.history)
        if len(future.times) == 1:
            return _poisson(self._rate_at(level)[None])
        future.require_room_for_paths(len(level))
        rng, decay = np.random.default_rng(future.seed), self.decay.values
        rates, paths = np.empty((2, future.paths, len(future.times), len(level)))
        for step in range(len(future.times)):
            rates[:, step] = self._rate_at(level)
            if future.pairing:
                given = _poisson(rates[:, step])
                paths[:, step] = given.family.quantile(rng.random(given.shape), given.eta, 1.0)
            else:
                paths[:, step] = rng.poisson(np.nan_to_num(rates[:, step])) + 0 * level
            level = decay * level + (1 - decay) * paths[:, step]
        return Simulated(_poisson(rates), paths)

    def _levels(self, data: xr.DataArray) -> Array:
        counts, mean = np.asarray(data, float), self._dataset["mean"].values
        if (bad := ((counts < 0) | (counts >= LARGEST_COUNT)) & ~np.isnan(mean)).any():
            row, column = np.argwhere(bad)[0]
            raise InputError(
                f"Event rates need counts from 0 up, but {str(self.rate['series'].values[column])!r} is "
                f"{counts[row, column]:g} in row {row + 1:,}. Correct it, or make it missing."
            )
        return smoothed(counts, segment_starts(data), mean, self.decay.values)

    def _last_level(self, history: xr.DataArray | None) -> Array:
        return self._dataset["smoothed"].values if history is None else self._levels(history)[-1]

    def _rate_at(self, level: Array) -> Array:
        return level + self.baseline.values * (self._dataset["mean"].values - level)

    def _facts(self) -> dict[str, str]:
        table = (
            self._dataset[["decay", "baseline", "dispersion", "rate"]].reset_coords(drop=True).to_dataframe()
        )
        middle, busiest = table.median(), table["rate"].dropna().nlargest(5)
        facts = {
            "smoothing": f"decay {middle['decay']:.4g}, baseline {middle['baseline']:.3g} (medians)",
            "highest rates now": ", ".join(f"{name} ({rate:.3g})" for name, rate in busiest.items()),
        }
        if middle["dispersion"] > 1.5:
            facts["bands"] = f"too narrow: errors have {middle['dispersion']:.3g} times the Poisson variance"
        return super()._facts() | facts


def _poisson(rates: Array) -> Conditional:
    return Conditional(FAMILIES["poisson"], np.log(np.maximum(rates, _LEAST_RATE)), np.ones(()))
