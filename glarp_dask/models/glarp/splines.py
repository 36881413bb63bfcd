"""Smooth effects of inputs and of the time within a trial, and finding a response that repeats in trials."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator
from scipy import special

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.series import own_clock, segment_slices
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.inputs.tables import TRIAL_CLOCK

_MOST_KNOTS = 200
_FEWEST_TRIALS, _SHORTEST_TRIAL = 8, 8
_MOST_GROUPS = 20
_BANDS = np.array([1, 3, 6, 12, 24, 48])  # in half cycles over a trial
_KNOTS_PER_HALF_CYCLE = 1.5
_LEVEL = 0.01
_CELLS_PER_TASK = 2_000_000
_MOST_CELLS = 30_000_000  # of the splines that are chosen by default

Knots = int | tuple[float, ...]


def _as_splines(given: Any) -> dict[str, Knots] | None:
    if given is None:
        return None
    if isinstance(given, str):
        pairs = (item.rpartition("=") for item in given.split(",") if item.strip())
        given = {name.strip(): int(count) if count.strip().isdigit() else 0 for name, _, count in pairs}
    if not isinstance(given, Mapping):
        raise ValueError("should map names to numbers of knots, such as {'speed': 5} or speed=5")
    return {str(name): _checked(knots) for name, knots in given.items()}


def _checked(knots: Any) -> Knots:
    if isinstance(knots, int | np.integer) and 2 <= knots <= _MOST_KNOTS:
        return int(knots)
    places = np.asarray(knots)
    is_list = places.ndim == 1 and places.dtype.kind in "iuf" and 2 <= len(places) <= _MOST_KNOTS
    if is_list and np.isfinite(places).all() and (np.diff(places.astype(float)) > 0).all():
        return tuple(map(float, places))
    raise ValueError(
        f"should give each name from 2 to {_MOST_KNOTS} knots: their number, as in speed=5, or a rising list"
    )


Splines = Annotated[Any, BeforeValidator(_as_splines)]


def placed_knots(splines: Mapping[str, Knots], values: Mapping[str, Array]) -> dict[str, Knots]:
    """Each number of knots as that many quantiles of the `values` of the same name."""
    placed: dict[str, Knots] = {}
    for name, knots in splines.items():
        known = _values_of(name, values)
        known = known[np.isfinite(known)]
        if not len(known) or known.min() == known.max():
            raise InputError(f"`splines` has {name!r}, which does not vary. Leave it out.")
        if isinstance(knots, int):
            knots = tuple(np.unique(np.quantile(known, np.linspace(0, 1, knots), method="nearest")).tolist())
        placed[name] = knots
    return placed


def spline_columns(splines: Mapping[str, Any], values: Mapping[str, Array]) -> dict[str, Array]:
    """Cubic B-splines of the `values` that `splines` names. They are level beyond the outer knots.

    The first of each basis is left out, since all add up to the intercept's 1.
    """
    from scipy.interpolate import BSpline

    columns: dict[str, Array] = {}
    for name, knots in splines.items():
        points = np.clip(_values_of(name, values), knots[0], knots[-1])
        basis = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)(points)
        columns |= {f"spline {number} of {name}": basis[:, number] for number in range(1, len(knots) + 2)}
    return columns


def _values_of(name: str, values: Mapping[str, Array]) -> Array:
    if name == TRIAL_CLOCK and name not in values:
        raise InputError(
            f"`splines` has {name!r}, but the times are dates. For a rhythm in those, use `seasonal`."
        )
    if name not in values:
        known = name_some(dict.fromkeys([*values, TRIAL_CLOCK]))
        raise InputError(f"`splines` has {name!r}, which is no column of `inputs`. Use one of {known}.")
    return values[name]


def trial_splines(data: xr.DataArray) -> dict[str, Knots]:
    """Splines over the time within a trial, if a response repeats in each. Left out, it makes false edges.

    Trials are independent, so their spread tells how much of each cosine in a series' mean over trials is
    noise, however the series depends on its past. The knots resolve the fastest band that is more than noise.
    """
    if TRIAL_CLOCK not in data.coords or (own := own_clock(data)).dtype.kind not in "iuf":
        return {}
    starts, stops = np.array([(rows.start, rows.stop) for rows in segment_slices(data)]).T
    length = int(np.quantile(stops - starts, 0.25))
    starts = starts[(own[starts] == pd.Series(own[starts]).mode()[0]) & (stops - starts >= length)]
    if len(starts) < _FEWEST_TRIALS or length < _SHORTEST_TRIAL:
        return {}
    bands = _BANDS[: np.searchsorted(_BANDS, length, "right")]
    blocks = series_blocks(data.data, max(1, _CELLS_PER_TASK // len(data)))
    squares = np.hstack(map_blocks(_band_squares, blocks, starts, length, bands))
    chances = special.chdtrc(np.diff(bands)[:, None], squares)
    if not (repeats := (chances < _LEVEL / chances.size).any(axis=1)).any():
        return {}
    wanted = int(_KNOTS_PER_HALF_CYCLE * bands[1:][repeats].max())
    return {TRIAL_CLOCK: min(wanted, length // 2, max(_MOST_CELLS // len(data), 2))}


def _band_squares(block: SeriesBlock, starts: Array, length: int, bands: Array) -> Array:
    """(band, series): the sum of the squared z-scores of the band's cosines, over groups of trials."""
    cosines = np.cos(np.pi * np.arange(1, bands[-1])[:, None] * (np.arange(length) + 0.5) / length)
    values, n_groups = block.load(float), min(len(starts), _MOST_GROUPS)
    known = np.isfinite(values)
    values = np.where(known, values - np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1), 0)
    trials = values[starts[:, None] + np.arange(length)]
    groups = np.array([cosines @ trials[group::n_groups].mean(axis=0) for group in range(n_groups)])
    errors = groups.std(axis=0, ddof=1) / np.sqrt(n_groups) + 1e-9 * np.abs(values).max(axis=0) + 1e-300
    tails = special.stdtr(n_groups - 1, -np.abs(groups.mean(axis=0)) / errors)
    return np.add.reduceat(special.ndtri(tails) ** 2, bands[:-1] - 1)
