"""Line charts and matrices for any model. Names from the data are never read as mathematics."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import wall_clock

INK, WARM = "#2b6cb0", "#c0452b"
_WIDTH = 10
_MOST_TICK_NAMES = 45
_MOST_NAMED_BARS = 25


def panels(count: int, columns: int = 3, height: float = 2.4) -> tuple[Figure, list[Axes]]:
    """A figure of the page's width with `count` plain axes."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(_WIDTH, height * rows + 0.2), layout="constrained")
    every = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, every


def short(name: Any, most: int = 40) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def entitle(axes: Axes, title: Any) -> None:
    axes.set_title(short(title), loc="left", size=10, parse_math=False)


def png(figure: Figure) -> str:
    """The figure as an image in base 64."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def drawable(times: pd.Index) -> Any:
    """Local clock times, or decimal years for the calendar of a climate model."""
    if isinstance(times, xr.CFTimeIndex):
        return [time.year + (time.dayofyr - 1) / 365 for time in times]
    return wall_clock(times) if isinstance(times, pd.DatetimeIndex) else times


def time_axis(axes: Axes, times: pd.Index) -> Any:
    """Set the axis up for `times`, and give them in a form that can be drawn."""
    if isinstance(times, pd.DatetimeIndex):
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    return drawable(times)


def bands_figure(forecast: xr.Dataset, past: xr.DataArray | None) -> Figure:
    """For each series of a forecast: its recent values, the forecast mean, and the outermost quantiles."""
    figure, every = panels(forecast.sizes["series"])
    for index, axes in enumerate(every):
        own = forecast.isel(series=index)
        if past is not None:
            axes.plot(time_axis(axes, past.indexes["time"]), past.values[:, index], color="0.3", lw=0.9)
        times = time_axis(axes, own.indexes["time"])
        axes.fill_between(times, own["quantiles"][0], own["quantiles"][-1], color=INK, alpha=0.2, lw=0)
        axes.plot(times, own["predicted_mean"], ".-", color=INK, ms=3)
        entitle(axes, own["series"].item())
    return figure


def curves_figure(curves: Mapping[str, tuple[pd.Series, bool]]) -> Figure:
    """Titled curves. One marked true is over a logarithmic axis, and its lowest point is ringed."""
    figure, every = panels(len(curves), height=2.8)
    for axes, (title, (curve, is_search)) in zip(every, curves.items(), strict=True):
        axes.plot(curve.index, curve, ".-", color=INK)
        axes.set(xlabel=curve.index.name, ylabel=curve.name)
        entitle(axes, title)
        if not is_search:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            continue
        axes.plot(curve.idxmin(), curve.min(), "o", mfc="none", color=WARM, ms=11)
        axes.set_xscale("symlog", linthresh=curve.index[curve.index > 0].min())
        marked = curve.index[:: -(-len(curve) // 7)]
        axes.set_xticks(marked, [f"{value:.2g}" for value in marked])
    return figure


def autocorrelations(errors: Array, lags: Array) -> Array:
    """(lag, series), for the series of `errors` (time, series) that vary. Gaps count as the mean."""
    centred = pd.DataFrame(errors).pipe(lambda table: table - table.mean()).fillna(0).to_numpy()
    centred = centred[:, centred.any(axis=0)]
    return np.array([(centred[lag:] * centred[:-lag]).sum(axis=0) / (centred**2).sum(axis=0) for lag in lags])


def residuals_figure(pit: Array, errors: Array) -> Figure:
    """From (time, series) arrays: the histogram of F(x), and the errors' autocorrelation over the series."""
    figure, (flatness, memory) = panels(2, height=2.8)
    flatness.hist(pit[np.isfinite(pit)], 20, range=(0, 1), density=True, color=INK, rwidth=0.92)
    flatness.axhline(1, color=WARM, lw=1)
    flatness.set(xlabel="forecast's cdf at the observed value", ylabel="density")
    entitle(flatness, "Calibration")
    lags = np.arange(1, min(20, len(errors) // 2) + 1)
    if (correlations := autocorrelations(errors, lags)).size:
        low, middle, high = np.quantile(correlations, (0.05, 0.5, 0.95), axis=1)
        memory.fill_between(lags, low, high, color=INK, alpha=0.2, lw=0)
        memory.plot(lags, middle, ".-", color=INK)
    for sign in (-1, 1):
        memory.axhline(sign * 1.645 / np.sqrt(len(errors)), color=WARM, lw=1)
    memory.set(xlabel="lag", ylabel="autocorrelation")
    memory.xaxis.set_major_locator(MaxNLocator(integer=True))
    entitle(memory, "Memory left in the errors")
    return figure


def loadings_figure(table: pd.DataFrame) -> Figure:
    """Each column over the series, in their order, with the name of the series where it peaks."""
    named = len(table) <= _MOST_NAMED_BARS
    figure, every = panels(table.shape[1], height=2.6 if named else 1.7)
    for axes, (name, values) in zip(every, table.items(), strict=True):
        if named:
            axes.bar(np.arange(len(values)), values, color=INK)
            _name_ticks(axes.xaxis, table.index, 90)
        else:
            axes.fill_between(np.arange(len(values)), values, step="mid", color=INK, lw=0.3)
        entitle(axes, f"{name}: largest at {values.abs().fillna(0).idxmax()}")
    return figure


def histograms_figure(table: pd.DataFrame) -> Figure:
    """How each column is spread over the series."""
    figure, every = panels(table.shape[1])
    for axes, (name, values) in zip(every, table.items(), strict=True):
        axes.hist(values[np.isfinite(values)].astype(np.float32).astype(float), 20, color=INK, rwidth=0.92)
        axes.set_ylabel("series")
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        entitle(axes, str(name).replace("_", " "))
    return figure


def bars_figure(table: pd.DataFrame) -> Figure:
    """A panel for each column, with a named bar for each row."""
    figure, every = panels(table.shape[1], height=0.6 + 0.28 * len(table))
    for axes, (title, values) in zip(every, table.items(), strict=True):
        bars = axes.barh(range(len(table)), values.fillna(0), color=INK)
        axes.bar_label(
            bars, ["" if np.isnan(value) else f"{value:.3g}" for value in values], padding=3, size=8
        )
        axes.set_yticks(range(len(table)), table.index)
        axes.margins(x=0.12)
        axes.invert_yaxis()
        entitle(axes, title)
    return figure


def matrix_figure(matrix: pd.DataFrame, label: str, *, signed: bool = False) -> Figure:
    """A labelled matrix, with a colour scale centred on zero if it is `signed` or has negative cells."""
    figure = Figure(figsize=(7.5, 6.3), layout="compressed")
    axes, reach = figure.subplots(), np.nanmax(np.abs(matrix.to_numpy()))
    colours = (
        {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed or (matrix < 0).any(axis=None) else {}
    )
    figure.colorbar(axes.imshow(matrix, interpolation="nearest", **colours), label=label, shrink=0.8)
    for axis, names, turn in ((axes.xaxis, matrix.columns, 90), (axes.yaxis, matrix.index, 0)):
        _name_ticks(axis, names, turn)
        axis.set_label_text(names.name or "")
    return figure


def _name_ticks(axis: Axis, names: pd.Index, turn: int) -> None:
    shown = np.arange(0, len(names), -(-len(names) // _MOST_TICK_NAMES))
    texts = [("…" + text[-23:]) if len(text) > 24 else text for text in map(str, names[shown])]
    axis.set_ticks(shown, texts, size=7, rotation=turn * (max(map(len, texts)) > 2), parse_math=False)


def by_model_figure(
    table: pd.DataFrame, across: str, measures: Sequence[str], goals: Mapping[str, float] = {}
) -> Figure:
    """Each measure against `across`, a line for each `model`; or a dot each, if `across` has one value."""
    figure, every = panels(len(measures), columns=2, height=2.9)
    models = dict(list(table.groupby("model", sort=False)))
    single = table[across].nunique() == 1
    for axes, measure in zip(every, measures, strict=True):
        for number, rows in enumerate(models.values()):
            x, y = (rows[measure], [number]) if single else (rows[across], rows[measure])
            axes.plot(x, y, "o-", ms=7 if single else 3, color=f"C{number}")
        lines = list(axes.lines)
        if measure in goals:
            (axes.axvline if single else axes.axhline)(goals[measure], color="0.5", lw=1, ls=":")
        if single:
            axes.set_yticks(range(len(models)), [short(name) for name in models], parse_math=False)
            axes.set_ylim(len(models) - 0.5, -0.5)
            axes.grid(axis="y", color="0.9")
        else:
            axes.set_xlabel(across)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=table[across].dtype.kind == "i"))
        entitle(axes, measure.replace("_", " "))
    if not single:
        legend = figure.legend(
            lines, [" " + short(name) for name in models], loc="outside lower center", ncols=3, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure
