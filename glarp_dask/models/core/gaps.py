"""Missing values of a network's sources: storing the model that fills them, and drawing them."""

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.solvers.statespace.gap_filter import GapModel, fill_gaps

ROWS_BEFORE_A_GAP = 200
"""So many rows before a forecast's lags are used to fill the gaps in them."""

_FACTORS = ("gap_factor", "other_gap_factor")
_DIMENSIONS = [*[("series",)] * 4, ("series", "gap_factor"), _FACTORS, _FACTORS]


def gap_variables(model: GapModel) -> dict[str, tuple[tuple[str, ...], Array]]:
    """The variables under which a fit stores the model."""
    parts = zip(model._fields, _DIMENSIONS, model, strict=True)
    return {f"gap_{name}": (dimensions, values) for name, dimensions, values in parts}


def stored_gap_model(stored: xr.Dataset) -> GapModel | None:
    """None for a fit that fills no gaps."""
    if "gap_mean" not in stored:
        return None
    return GapModel(*(stored[f"gap_{name}"].values for name in GapModel._fields))


def draw_last_values(
    model: GapModel, recent: Array, lags: int, paths: int, rng: np.random.Generator
) -> Array:
    """(lag, series, path): the last `lags` rows of `recent` (time, series), with gaps drawn for each path.

    The draws of a cell average to its expectation, so that they widen a forecast without moving it.
    """
    values = np.array(recent.T, dtype=float, order="C")
    errors = fill_gaps(model, values, np.arange(len(recent)) == 0)
    own, shared = (part[:, -lags:].toarray().T[..., None] for part in errors)
    noise = rng.standard_normal((lags, len(values) + 1, paths))
    noise -= noise.mean(axis=2, keepdims=True)
    persistence = model.persistence[:, None]
    for lag in range(1, lags):
        noise[lag, :-1] = persistence * noise[lag - 1, :-1] + np.sqrt(1 - persistence**2) * noise[lag, :-1]
    return values[:, -lags:].T[..., None] + own * noise[:, :-1] + shared * noise[0, -1]
