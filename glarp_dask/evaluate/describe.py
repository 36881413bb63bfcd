"""`describe`: what to know about a data set before fitting it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field
from scipy import special

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.options import Options
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.preparation import Preparation, Steps
from glarp_dask.data.series import as_series, segment_slices, segment_starts
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.evaluate.describe_text import as_read, findings, next_commands
from glarp_dask.evaluate.doubts.notes import doubts_about
from glarp_dask.evaluate.kinds import COUNTED, IDLE, Seasons, data_kind, panel_seasons, series_kinds
from glarp_dask.solvers.stats.autocovariance import kpss, levinson, moments
from glarp_dask.solvers.stats.burg import burg_partials
from glarp_dask.solvers.stats.unit_root_and_season import dickey_fuller, seasonal_period

_BLOCK_CELLS = 1_000_000
_Z_95 = 1.959964
_SAME = 1e-6


class DescribeOptions(Options):
    lags: int | None = Field(
        default=None,
        ge=1,
        le=5000,
        description="Lags of the ACF, PACF and Ljung-Box test. Default: 10 log10(T).",
    )
    prepare: Steps = Field(
        default=(), description="Describe the data after these steps, as a model takes them."
    )


@dataclass(frozen=True, repr=False, eq=False)
class Description:
    """What `describe` returns. Print it for a summary.

    `table` has a row for each series. Among its columns are these:

    - `kind`: `binary`, `counts`, `real`, `constant` or `empty`.
    - `dispersion`: For counts, the variance over the mean. Poisson counts have 1.
    - `ljung_box`, `ljung_box_p`: The test of white noise, on `lags` lags.
    - `adf`, `adf_p`: The augmented Dickey-Fuller test with a constant and ⌊(T − 1)^⅓⌋ lags. A small p speaks
      against a unit root.
    - `kpss`, `kpss_p`: The KPSS test. A small p speaks against a steady level; p is cut off at 0.01 and 0.1.
    - `period`: The season in steps, if there is a clear one that repeats at least three times in the longest
      segment. With few repeats it can be a step off, and an irregular cycle can pass for one.
    - `duplicate_of`: An earlier series of which this is a shifted or scaled copy.

    In `correlogram`, the autocorrelations have Bartlett's band, and the partial ones the band ±1.96/√n. For a
    series with gaps, the partial autocorrelations are Burg's, from the stretches without a gap. Their band
    widens as those become fewer.
    """

    table: pd.DataFrame
    """A row of statistics and tests for each series."""
    correlogram: xr.Dataset
    """`acf` and `pacf` (series, lag), each with the half-width of its 95% band: `acf_band`, `pacf_band`."""
    _data: xr.DataArray
    _findings: dict[str, str]
    _prepare: tuple[str, ...]
    _seasons: Seasons
    _reread: "tuple[dict[str, Any], Description] | None" = None
    """Further reading options that the data call for, and the description of the data as those read them."""

    @property
    def suggestion(self) -> str:
        """The command to run next."""
        return self._commands()["next"]

    def __repr__(self) -> str:
        return self._text()

    def _commands(self, inputs: tuple[str, ...] = ()) -> dict[str, str]:
        options, found = self._reread or ({}, self)
        source = self._data.attrs.get("source", {})
        source = source | {"options": source.get("options", {}) | options}
        data = found._data.assign_attrs(source=source)
        return next_commands(data, found.table, found._seasons, self._prepare, inputs)

    def _text(self, inputs: tuple[str, ...] = ()) -> str:
        lines = self._findings | self._commands(inputs)
        width = max(map(len, lines))
        indent = "\n" + " " * (width + 2)
        return "\n".join(f"{name:<{width}}  " + text.replace("\n", indent) for name, text in lines.items())


def describe(data: Any, *, lags: int | None = None, prepare: Any = ()) -> Description:
    """How the data were read, then size, gaps, odd series, dispersion, correlograms, tests and seasons.

    The summary begins with the role of each column of a table, and the first rows as read. It then notes
    three things that would mislead a model:

    - `codes`, which `--missing -999` mends: A usual code for missing, such as -999, far from a series' other
      values.
    - `totals`, which `--drop US` mends: A series that is the sum of all others, or of those that share a part
      of its name, to within 5% of its variation. Not sought in grids or in more than 20,000,000 values.
    - `running totals`, which `--cumulative` mends: Series that hardly ever fall, and that start from nothing,
      have flat stretches or rise unevenly. A smooth trend is none.

    These are guesses from the values, so check them. The suggested commands carry the reading options that
    you gave and those of the notes, and the model is chosen for the data as those would read them. Event logs
    and scans get no notes.

    The summary ends with two commands: the single model that suits the data, and `glarp fit auto`. A season
    counts for the whole panel if the series follow it in sum, even where none shows it alone. With `prepare`,
    the prepared data are described.
    """
    options, data = DescribeOptions(lags=lags, prepare=prepare), as_series(data)
    found, doubts = _statistics(data, options), doubts_about(data, options.prepare)
    found = replace(found, _findings=as_read(data) | doubts.lines | found._findings)
    if not doubts.options:
        return found
    with collect_warnings(quiet=True):
        return replace(found, _reread=(doubts.options, _statistics(doubts.data, options)))


def _statistics(data: xr.DataArray, options: DescribeOptions) -> Description:
    if options.prepare:
        data = Preparation.learn(options.prepare, data).apply(data)
    longest = max(segment_slices(data), key=lambda rows: rows.stop - rows.start)
    length = longest.stop - longest.start
    if options.lags and options.lags >= length:
        raise InputError(f"'lags' is {options.lags:,}, but the data have at most {length:,} steps in a row.")
    lags = options.lags or max(1, min(int(10 * np.log10(length)), length // 4))
    blocks = series_blocks(data.data, max(1, _BLOCK_CELLS // max(len(data), 4 * lags)))
    parts = map_blocks(_describe_block, blocks, segment_starts(data), longest, lags, label="Describing")
    found = {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0] if name != "row_counts"
    }

    labels, acf, pacf = data.indexes["series"], found.pop("acf"), found.pop("pacf")
    pacf_count = found.pop("pacf_count")
    original = _originals(found.pop("signature"))
    table = pd.DataFrame({"series": labels} | found)
    table.insert(list(table).index("adf") + 1, "adf_p", _adf_p_values(found["adf"]))
    table["period"] = table["period"].astype("Int64").where(found["period"] > 0)
    table["duplicate_of"] = np.where(
        original == np.arange(len(labels)), None, labels[original].astype(object)
    )

    # Bartlett's band for lag k holds if the correlations end before k; that of the PACF if the AR order does.
    white = _Z_95 / np.sqrt(np.where(found["count"] > 0, found["count"], np.nan))[:, None] * np.ones(lags)
    arrays = {"acf": acf, "acf_band": white * np.sqrt(1 + 2 * (np.cumsum(acf**2, axis=1) - acf**2))}
    correlogram = xr.Dataset(
        {
            name: (("series", "lag"), values)
            for name, values in (arrays | {"pacf": pacf, "pacf_band": _Z_95 / np.sqrt(pacf_count)}).items()
        },
        {**data["series"].coords, "lag": np.arange(1, lags + 1)},
    )
    empty_rows = np.sum([part["row_counts"] for part in parts], axis=0) == 0
    seasons, live = {}, ~np.isin(found["kind"], IDLE)
    if live.any():
        counts = data_kind(data, found["kind"]) in COUNTED
        seasons = panel_seasons(data, found["period"][live], counts=counts)
    lines = findings(data, table, correlogram, empty_rows, seasons)
    return Description(table, correlogram, data, lines, tuple(options.prepare), seasons)


def _describe_block(block: SeriesBlock, first: Array, longest: slice, lags: int) -> dict[str, Any]:
    raw = block.load(float)
    known = np.isfinite(raw)
    values = np.where(known, raw, np.nan)
    count, mean, covariances = moments(values, first, lags)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    kinds = series_kinds(values)
    variance = np.where(high > low, covariances[0], np.nan)
    spread, size = variance * count / np.maximum(count - 1, 1), np.maximum(count, 1)

    acf, lag = covariances[1:] / variance, np.arange(1, lags + 1)[:, None]
    ljung_box = count * (count + 2.0) * (acf**2 / np.where(count > lag, count - lag, np.nan)).sum(axis=0)
    pacf, pacf_count = levinson(covariances)[1], np.tile(count.astype(float), (lags, 1))
    if (gappy := count < len(values)).any():
        pacf[:, gappy], pacf_count[:, gappy] = burg_partials((values - mean)[:, gappy], first, lags)
    level, level_p = kpss(values, first)
    # Scaled copies share the sizes of their projections on any fixed directions.
    directions = np.random.default_rng(0).standard_normal((3, len(values)))
    signature = directions @ np.where(known, values - mean, 0) / np.sqrt(variance * size)
    return {
        "kind": kinds,
        "count": count,
        "missing": np.isnan(raw).sum(axis=0),
        "infinite": np.isinf(raw).sum(axis=0),
        "mean": mean,
        "sd": np.where(high == low, 0, np.sqrt(spread)),
        "min": low,
        "max": high,
        "zeros": (values == 0).sum(axis=0) / size,
        "dispersion": spread / np.where(np.isin(kinds, ("binary", "counts")), mean, np.nan),
        "acf1": acf[0],
        "ljung_box": ljung_box,
        "ljung_box_p": special.chdtrc(lags, ljung_box),
        "adf": dickey_fuller(values, first, int(np.cbrt(longest.stop - longest.start - 1) + 1e-9)),
        "kpss": level,
        "kpss_p": level_p,
        "period": seasonal_period(values[longest]),
        "acf": acf.T,
        "pacf": (pacf + 0 * variance).T,
        "pacf_count": np.where(pacf_count > 0, pacf_count, np.nan).T,
        "signature": (signature * np.sign(signature[0])).T,
        "row_counts": known.sum(axis=1),
    }


def _originals(signatures: Array) -> Array:
    """For each series the first one with its signature."""
    order = np.argsort(signatures[:, 0], kind="stable")
    alike = (np.abs(np.diff(signatures[order], axis=0)) < _SAME).all(axis=1)
    group = np.empty(len(order), int)
    group[order] = np.r_[0, np.cumsum(~alike)]
    return np.unique(group, return_index=True)[1][group]


def _adf_p_values(statistics: Array) -> Array:
    """MacKinnon's approximation, which statsmodels gives for one value at a time."""
    from statsmodels.tsa.adfvalues import mackinnonp

    grid = np.unique(statistics[np.isfinite(statistics)])
    if not len(grid):
        return statistics
    grid = grid if len(grid) < 500 else np.linspace(-18.8, 2.74, 1000)
    return np.exp(np.interp(statistics, grid, np.log([max(mackinnonp(value), 1e-300) for value in grid])))
