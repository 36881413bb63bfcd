"""The result of `GEV`: parameters, return levels and their intervals."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.families.gev import Extreme, Peaks
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.forecasts import Future

STANDARD_PERIODS = (10, 50, 100)


class GEVFit(Fit):
    """A block is one time step of the data, for peaks over a threshold too.

    So for daily peaks the 50-year level is `return_level(50 * 365.25)`. A saved fit holds `return_level_10`,
    `_50` and `_100`, each with `_lower` and `_upper`, and `glarp export` writes them out. They count blocks,
    or years for dated peaks.
    """

    @property
    def location(self) -> xr.DataArray:
        """(series): μ."""
        return self._dataset["location"]

    @property
    def scale(self) -> xr.DataArray:
        """(series): σ."""
        return self._dataset["scale"]

    @property
    def xi(self) -> xr.DataArray:
        """(series): the shape. Positive is the heavy tail; SciPy's `c` is −ξ."""
        return self._dataset["xi"]

    @property
    def log_likelihood(self) -> xr.DataArray:
        """(series)."""
        return self._dataset["log_likelihood"]

    def return_level(self, blocks: Any) -> xr.DataArray:
        """(series): the level passed once in so many blocks on average. Several give (blocks, series)."""
        return self._levels(blocks)["return_level"]

    def return_interval(self, blocks: Any) -> xr.Dataset:
        """The `lower` and `upper` profile-likelihood limits of `return_level`, at the given `confidence`."""
        return self._levels(blocks)[["lower", "upper"]]

    def _levels(self, blocks: Any) -> xr.Dataset:
        periods = np.asarray(blocks)
        if (
            periods.dtype.kind not in "iuf"
            or periods.ndim > 1
            or not np.all((periods > 1) & (periods < np.inf))
        ):
            raise InputError(f"`blocks` is {blocks!r}, but a return period is a number of blocks above 1.")
        dims = ("blocks", "series")[-1 - periods.ndim :]
        levels = {name: (dims, values) for name, values in return_levels(self._dataset, periods).items()}
        levels["return_level"] = levels.pop("level")  # series of a grid may have a coordinate `level`
        return xr.Dataset(levels, {"blocks": periods, **self.status.coords})

    def _one_step(self, data: xr.DataArray) -> Predictive:
        return self._distribution(len(data))

    def what_if(self, add: Any, horizon: int, history: Any = None, **options: Any) -> xr.Dataset:
        """Refused, since the model takes the steps as independent."""
        raise InputError(
            "A GEV fit takes the steps as independent, so no change can have an effect. For a what-if on "
            "extremes, fit SparseGEV."
        )

    def _ahead(self, future: Future) -> Predictive:
        return self._distribution(len(future.times))

    def _distribution(self, n_steps: int) -> Predictive:
        location = np.broadcast_to(self.location.values, (n_steps, self.location.size))
        maxima = Extreme(location, self.scale.values, self.xi.values)
        if "threshold" in self._dataset.coords:
            return Peaks(maxima, self._dataset["threshold"].values, maxima.scale)
        return maxima

    def _facts(self) -> dict[str, str]:
        # One estimate that ran away would be the end of every range.
        stored = self._dataset.isel(series=np.isin(self.status.values, ("converged", "given")))
        kind = "peaks over a threshold" if "threshold" in stored.coords else "block maxima"
        facts = {"model": f"GEV of {kind}"} | super()._facts()
        facts |= {name: describe_range(stored[name].values) for name in ("location", "scale", "xi")}
        for period in STANDARD_PERIODS[::2]:
            name = f"return_level_{period}"
            text = describe_range(stored[name].values)
            if stored.sizes["series"] == self.status.size == 1:
                lower, upper = (stored[f"{name}_{end}"].item() for end in ("lower", "upper"))
                text += f" ({self.model.confidence:.0%} interval {lower:.4g} to {upper:.4g})"
            facts[f"{period}-{stored.attrs['return_period_unit']} level"] = text
        return facts


def return_levels(estimates: xr.Dataset, blocks: Array | float) -> dict[str, Array]:
    """The `level` and its `lower` and `upper` limits, as (..., series) for `blocks` (...).

    The fit keeps the parameters at the limits for several periods. All of them lie on the edge of one
    likelihood region, so for any other period their extremes come very near its limits.
    """
    g = -np.log(-np.log1p(-1 / np.asarray(blocks)))[..., None]
    location, log_scale, xi = estimates["limits"].values.T
    on_edge = Extreme(location, np.exp(log_scale), xi).at(g[..., None])
    level = Extreme(*(estimates[name].values for name in ("location", "scale", "xi"))).at(g)
    return {"level": level, "lower": on_edge.min(axis=-2), "upper": on_edge.max(axis=-2)}


def describe_range(values: Array) -> str:
    """`3.1` for one value, `2.5 to 4 (median 3.1)` for several."""
    known = values[~np.isnan(values)]
    if not len(known):
        return "unknown"
    low, middle, high = (f"{value:.4g}" for value in (known.min(), np.median(known), known.max()))
    return middle if low == high else f"{low} to {high} (median {middle})"
