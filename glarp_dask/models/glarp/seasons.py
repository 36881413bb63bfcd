"""Finding the calendar's rhythms in a panel. Left out of a model, a shared rhythm makes false edges."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.data.time.cycles import cycle_lengths
from glarp_dask.data.time.patterns import pattern_of
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import sum_blocks
from glarp_dask.families.base import varies
from glarp_dask.models.glarp.covariates import seasons

_LEAST_CYCLES, _LEAST_CYCLES_OF_PANEL = 3, 2
_LEAST_STEPS_PER_CYCLE = 4
_MORE_HARMONICS = (4, 6)
_MOST_STRETCHES = 5
_LEVEL = 0.002
_CELLS_PER_TASK = 2_000_000


class Rhythms(NamedTuple):
    periods: tuple[str, ...]
    harmonics: int


def calendar_rhythms(
    data: xr.DataArray, harmonics: int, counts: bool, *, of_panel: bool = True, more_harmonics: bool = False
) -> Rhythms:
    """Those of day, week and year that the series follow.

    A period is kept if its terms lower the BIC of each series' regression on its last value, in sum. With
    `of_panel`, it is also kept if the panel's mean follows it: that shows a season which the noise of single
    series hides, and so fewer cycles are enough. With `more_harmonics`, its BIC may raise their number.
    """
    # A pattern's cycle is exact, so even two or three steps in it show a rhythm.
    shortest = 2 if pattern_of(data.attrs.get("step")) else _LEAST_STEPS_PER_CYCLE
    cycles = {name: len(data) / length for name, length in cycle_lengths(data).items() if length >= shortest}
    least = _LEAST_CYCLES_OF_PANEL if of_panel else _LEAST_CYCLES
    spanned = [name for name, count in cycles.items() if count >= least]
    if not spanned:
        return Rhythms((), harmonics)

    def waves(names: list[str], count: int) -> Array:
        return np.transpose(list(seasons(tuple(names), count, data.indexes["time"], data).values()))

    bases = [np.linalg.qr(np.c_[np.ones(len(data)), waves([name], harmonics)][1:])[0] for name in spanned]
    blocks = series_blocks(data.data, max(1, _CELLS_PER_TASK // len(data)))
    gains, total, n_known = sum_blocks(_bic_gains, blocks, bases, counts)
    mean = total / np.where(n_known > 0, n_known, np.nan)
    choices = [harmonics, *(count for count in _MORE_HARMONICS if more_harmonics and count > harmonics)]
    kept = [
        name
        for name, gain in zip(spanned, gains, strict=True)
        if (gain > 0 and cycles[name] >= _LEAST_CYCLES)
        or (of_panel and _is_seasonal(mean, [waves([name], count) for count in choices], cycles[name]))
    ]

    def bic(count: int) -> float:
        columns = waves(kept, count)
        return columns.shape[1] * np.log(len(data)) - _likelihood_ratio(_regression(mean, 2, columns), 2)

    return Rhythms(tuple(kept), min(choices, key=bic) if kept else harmonics)


def _is_seasonal(values: Array, choices: list[Array], n_cycles: float) -> bool:
    """Whether any of the `choices` of waves (time, term) improves the regression of `values` on its last two.

    Two lags can mimic an epidemic's smooth rise and fall, so the test is also made with one. A single
    outbreak passes that, so the first waves must also help in half of the cycles when fitted to the others.
    """

    def passes(lags: int, waves: Array) -> bool:
        return bool(
            special.chdtrc(waves.shape[1], _likelihood_ratio(_regression(values, lags, waves), lags)) < _LEVEL
        )

    if any(passes(2, waves) for waves in choices):
        return True
    if not passes(1, choices[0]):
        return False
    table = _regression(values, 1, choices[0])
    stretch = np.arange(len(table)) * min(round(n_cycles), _MOST_STRETCHES) // len(table)
    helps = [_error_ratio(table, 1, stretch != each, stretch == each) > 1 for each in np.unique(stretch)]
    return sum(helps) >= max(len(helps) / 2, 2)


def _regression(values: Array, lags: int, waves: Array) -> Array:
    """The complete rows of: the value, a constant, the earlier values and the waves."""
    past = [values[lags - lag : len(values) - lag] for lag in range(1, lags + 1)]
    table = np.column_stack([values[lags:], np.ones(len(values) - lags), *past, waves[lags:]])
    return table[np.isfinite(table).all(axis=1)]


def _likelihood_ratio(table: Array, lags: int) -> float:
    """Twice the waves' gain in log-likelihood, with Bartlett's correction for few rows."""
    if len(table) < 2 * table.shape[1]:
        return 0.0
    everywhere = np.ones(len(table), bool)
    return (len(table) - (table.shape[1] + lags) / 2 - 1) * float(
        np.log(max(_error_ratio(table, lags, everywhere, everywhere), 1))
    )


def _error_ratio(table: Array, lags: int, fitted: Array, judged: Array) -> float:
    """The squared error on the `judged` rows without the waves, over that with them."""
    errors = []
    for columns in (table[:, 1 : 2 + lags], table[:, 1:]):
        weights = np.linalg.lstsq(columns[fitted], table[fitted, 0])[0]
        errors.append(np.sum((table[judged, 0] - columns[judged] @ weights) ** 2) + 1e-12)
    return float(errors[0] / errors[1])


def _bic_gains(block: SeriesBlock, bases: list[Array], counts: bool) -> tuple[Array, Array, Array]:
    """The gains (period), and at each time the sum and the number of the standardised values.

    Each basis is orthonormal, (time − 1, 1 + terms), and starts with the constant.
    """
    values = block.load(float)
    known = np.isfinite(values)
    values = np.where(known, np.log1p(np.abs(values)) if counts else values, 0)
    values = np.where(known, values - values.sum(axis=0) / np.maximum(known.sum(axis=0), 1), 0)
    now, before = values[1:], values[:-1]
    products = np.array(
        [np.einsum("ts,ts->s", *pair) for pair in ((now, now), (now, before), (before, before))]
    )

    def residual(basis: Array) -> Array:
        a, b = basis.T @ now, basis.T @ before
        own, cross, lagged = products - np.array([a * a, a * b, b * b]).sum(axis=1)
        return own - cross**2 / lagged

    with np.errstate(divide="ignore", invalid="ignore"):
        plain, rows = residual(bases[0][:, :1]), known.sum(axis=0)
        gains = [
            rows * np.log(plain / residual(basis)) - (basis.shape[1] - 1) * np.log(rows) for basis in bases
        ]
    standardised = values / np.where(varies(np.where(known, values, np.nan), 0), values.std(axis=0), np.inf)
    return np.nan_to_num(gains, posinf=0, neginf=0).sum(axis=1), standardised.sum(axis=1), known.sum(axis=1)
