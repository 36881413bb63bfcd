"""`GEV`."""

from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field
from scipy import special

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.engine.blocks import SeriesBlock, series_blocks, width_by_work
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.model import Model
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import warn_of_unfitted
from glarp_dask.models.extremes.gev.fit import STANDARD_PERIODS, GEVFit, return_levels

_BLOCK_CELLS = 200_000
_SECONDS_A_CELL = 1.4e-6
_SECONDS_A_YEAR = 365.2425 * 86_400


class GEV(Model[GEVFit]):
    """The generalised extreme value distribution of each series alone, by maximum likelihood.

    The data are block maxima, or peaks read with `threshold`, which get the point-process likelihood.

    A series with under 5 values, or whose likelihood has no maximum, is marked in `status`.
    """

    _result = GEVFit

    xi: Annotated[float, Field(gt=-1, lt=5)] | None = Field(
        default=None, description="A known shape: 0 is Gumbel, and positive the heavy tail. Default: fitted."
    )

    confidence: float = Field(default=0.95, gt=0, lt=1, description="Of the return levels' intervals.")

    @classmethod
    def from_parameters(cls, location: Any, scale: Any, xi: Any = 0.0) -> GEVFit:
        """A fit with the given parameters, each one number or one for each series."""
        advice = "Give `location`, a positive `scale` and `xi` as finite numbers, or as lists of one length."
        try:
            given = np.array(np.broadcast_arrays(*np.atleast_1d(location, scale, xi)), dtype=float)
        except (ValueError, TypeError):
            raise InputError(advice) from None
        if given.ndim != 2 or not np.isfinite(given).all() or (given[1] <= 0).any():
            raise InputError(advice)
        count = given.shape[1]
        blank = as_series(xr.DataArray(np.zeros((2, count)), {"time": [-2, -1], "series": np.arange(count)}))
        unknown = np.full((count, 1, 3), np.nan)
        dataset = _dataset(*given, unknown, unknown[:, 0, 0], np.full(count, "given"), blank)  # type: ignore[call-arg]
        return GEVFit(cls(), GEVFit._of(cls(), dataset.assign_attrs(n_steps=0), blank)._dataset)

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        from glarp_dask.solvers.gev.maximum_likelihood import STATUSES

        most = max(64, _BLOCK_CELLS // len(data))
        width = width_by_work(data.shape[1], _SECONDS_A_CELL * data.size, most=most)
        blocks = series_blocks(data.data, width)
        slack = float(special.chdtri(1, 1 - self.confidence)) / 2
        results = map_blocks(
            _fit_block, blocks, thresholds(data), self.xi, slack, label="Fitting", resumable=True
        )
        found = join_blocks(results)
        status = np.array(STATUSES)[found["status"]]
        location, log_scale, xi = found["parameters"].T
        if np.isnan(location).all():
            raise InputError(
                "No series has the 5 maxima or peaks, not all equal, that a fit needs. "
                "Use shorter blocks ('every') or a lower threshold."
            )
        # A run up the heavy tail ends in a spike on the least value, with absurd return levels.
        found["parameters"][(status == "no maximum") & (xi > 1)] = np.nan
        labels = data.indexes["series"]
        warn_of_unfitted(labels, status, "they were not fitted")
        if (unbounded := status == "no maximum").any():
            warn(
                f"The series {name_some(labels[unbounded])} have a likelihood with no maximum, as short or "
                "coarsely rounded records can. Their estimates are unreliable or left out. Fixing `xi` helps."
            )
        return _dataset(
            location, np.exp(log_scale), xi, found["limits"], found["log_likelihood"], status, data
        )


def thresholds(data: xr.DataArray | xr.Dataset) -> Array:
    """(series): the level at or below which a value is censored; −∞ for block maxima."""
    given = data["threshold"].values if "threshold" in data.coords else -np.inf
    return np.broadcast_to(np.where(np.isnan(given), -np.inf, given), data.sizes["series"])


def _fit_block(block: SeriesBlock, threshold: Array, xi: float | None, slack: float) -> State:
    from glarp_dask.solvers.gev.maximum_likelihood import fit_gev

    return fit_gev(block.load().T, threshold[block.columns], xi, slack)._asdict()


def _dataset(
    location: Array,
    scale: Array,
    xi: Array,
    limits: Array,
    log_likelihood: Array,
    status: Array,
    data: xr.DataArray,
) -> xr.Dataset:
    by_series = {
        "location": location,
        "scale": scale,
        "xi": xi,
        "log_likelihood": log_likelihood,
        "status": status,
    }
    dataset = xr.Dataset({name: ("series", values) for name, values in by_series.items()})
    dataset["limits"] = (("series", "limit", "parameter"), limits)
    # A block of peaks is only a step of the readings, so years say more.
    seconds = step_seconds(data) if "threshold" in data.coords else None
    unit, blocks = (
        ("year", _SECONDS_A_YEAR / seconds) if seconds and seconds < _SECONDS_A_YEAR else ("block", 1)
    )
    levels = {
        f"return_level_{period}_{name}".removesuffix("_level"): ("series", values)
        for period in STANDARD_PERIODS
        for name, values in return_levels(dataset, period * blocks).items()
    }
    return dataset.assign(levels).assign_attrs(return_period_unit=unit)
