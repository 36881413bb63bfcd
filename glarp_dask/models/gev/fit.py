"""The result of `GEV`: parameters, return levels and their intervals."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from glarp_dask._errors import InputError
from glarp_dask._typing import Array
from glarp_dask.families.gev import Extreme, Peaks, from_gumbel
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.fit import Fit
from glarp_dask.models.forecasts import Future

STANDARD_PERIODS = (10, 50, 100)
CONFIDENCE = 0.95


class GEVFit(Fit):
    """A block is one time step of the data, for peaks over a threshold too."""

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
        return self._levels(blocks, 0.0).rename("return_level")

    def return_interval(self, blocks: Any, confidence: float = CONFIDENCE) -> xr.Dataset:
        """`lower` and `upper` confidence limits for `return_level(blocks)`."""
        if not 0 < confidence < 1:
            raise InputError(f"`confidence` is {confidence}, but it should lie between 0 and 1, like 0.95.")
        return xr.Dataset({end: self._levels(blocks, errors) for end, errors in limits(confidence).items()})

    def _levels(self, blocks: Any, errors: float) -> xr.DataArray:
        periods = np.asarray(blocks)
        if (
            periods.dtype.kind not in "iuf"
            or periods.ndim > 1
            or not np.all((periods > 1) & (periods < np.inf))
        ):
            raise InputError(f"`blocks` is {blocks!r}, but a return period is a number of blocks above 1.")
        levels = return_levels(self._dataset, periods[..., None], errors)
        coords = {"blocks": periods, **self.status.coords}
        return xr.DataArray(levels, coords, ("blocks", "series")[-levels.ndim :])

    def _one_step(self, data: xr.DataArray) -> Predictive:
        return self._distribution(len(data))

    def _ahead(self, future: Future) -> Predictive:
        return self._distribution(len(future.times))

    def _distribution(self, n_steps: int) -> Predictive:
        location = np.broadcast_to(self.location.values, (n_steps, self.location.size))
        maxima = Extreme(location, self.scale.values, self.xi.values)
        if "threshold" in self._dataset.coords:
            return Peaks(maxima, self._dataset["threshold"].values, maxima.scale)
        return maxima

    def _facts(self) -> dict[str, str]:
        stored = self._dataset
        kind = "peaks over a threshold" if "threshold" in stored.coords else "block maxima"
        facts = {"model": f"GEV of {kind}"} | super()._facts()
        facts |= {name: describe_range(stored[name].values) for name in ("location", "scale", "xi")}
        for period in STANDARD_PERIODS[::2]:
            name = f"return_level_{period}"
            text = describe_range(stored[name].values)
            if stored.sizes["series"] == 1:
                lower, upper = (stored[f"{name}_{end}"].item() for end in ("lower", "upper"))
                text += f" ({CONFIDENCE:.0%} interval {lower:.4g} to {upper:.4g})"
            facts[f"{period}-{stored.attrs['return_period_unit']} level"] = text
        return facts


def limits(confidence: float) -> dict[str, float]:
    """How many standard errors away the ends of an interval lie."""
    reach = float(special.ndtri((1 + confidence) / 2))
    return {"lower": -reach, "upper": reach}


def return_levels(estimates: xr.Dataset, blocks: Array | float, errors: float) -> Array:
    """The return level, with (μ, log σ, ξ) moved `errors` standard errors along the way that raises it most.

    Unlike level ± errors · s.e., this follows the level's curvature in ξ, so intervals reach further up.
    """
    location, scale, xi = (estimates[name].values for name in ("location", "scale", "xi"))
    g = -np.log(-np.log1p(-1 / blocks))
    if errors:
        by_xi = (from_gumbel(g, xi + 1e-5) - from_gumbel(g, xi - 1e-5)) / 2e-5
        gradient = np.stack([np.ones_like(by_xi), scale * from_gumbel(g, xi), scale * by_xi])
        direction = np.einsum("sij,j...s->i...s", estimates["covariance"].values, gradient)
        move = errors * direction / np.sqrt((direction * gradient).sum(axis=0))
        with np.errstate(over="ignore"):
            location, scale, xi = location + move[0], scale * np.exp(move[1]), xi + move[2]
    return Extreme(location, scale, xi).at(g)


def describe_range(values: Array) -> str:
    """`3.1` for one value, `2.5 to 4 (median 3.1)` for several."""
    known = values[~np.isnan(values)]
    if not len(known):
        return "unknown"
    low, middle, high = (f"{value:.4g}" for value in (known.min(), np.median(known), known.max()))
    return middle if low == high else f"{low} to {high} (median {middle})"
