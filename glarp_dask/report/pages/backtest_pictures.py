"""The pictures by which to examine a backtest: where each model wins, and what it forecast."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from glarp_dask.evaluate.backtest import Backtest
from glarp_dask.evaluate.baselines import LAST_VALUE
from glarp_dask.report.charts import INK, WARM, entitle, panels, short, time_axis
from glarp_dask.report.pictures import Picture

_MOST_MODELS = 4
_MOST_STEPS = 150
_MOST_DOTS = 2000
_RANKS = {"best": 0.0, "median": 0.5, "worst": 1.0}


def series_pictures(result: Backtest) -> Iterator[Picture]:
    ratios = _relative_crps(result)
    if ratios.notna().any(axis=None):
        caption = (
            "A dot for each series, and a red bar at their median. Left of the dotted line, the model beats "
            "the last value."
        )
        yield Picture("scores by series", _ratios_figure(ratios), caption)


def held_out_pictures(result: Backtest) -> Iterator[Picture]:
    """For the models with the lowest CRPS, the series on which each does best, typically and worst."""
    arrays, ratios = result.forecast_arrays, _relative_crps(result)
    if "mean" not in arrays:
        return
    ranked = result.scores.groupby("model")["crps"].mean().drop(LAST_VALUE).sort_values().index
    ratios = ratios.loc[arrays.indexes["series"], ranked[:_MOST_MODELS]].dropna(axis=1, how="all")
    if ratios.empty:
        return
    figure, every = panels(ratios.shape[1] * len(_RANKS), columns=len(_RANKS))
    for row, model in enumerate(ratios):
        ordered = ratios[model].dropna().sort_values(kind="stable")
        row_axes = every[row * len(_RANKS) :][: len(_RANKS)]
        row_axes[0].set_ylabel(short(model, 32), size=9, parse_math=False)
        for axes, (word, rank) in zip(row_axes, _RANKS.items(), strict=True):
            place = round(rank * (len(ordered) - 1))
            _draw_forecasts(axes, arrays.sel(model=model, series=ordered.index[place]))
            entitle(axes, f"{word} ({ordered.iloc[place]:.2f}): {ordered.index[place]}")
    caption = (
        f"What was observed, in black, and the forecasts' mean and {result.settings['band']:.0%} band, at "
        "the end of the test period. Each row shows a model's best, median and worst series, by its "
        "CRPS over the last value's (in brackets)."
    )
    yield Picture("forecasts", figure, caption)


def _relative_crps(result: Backtest) -> pd.DataFrame:
    """(series, model), with the models in the order of the scores."""
    rows = result.by_series.set_index("series").groupby("model", sort=False)["relative_crps"]
    ratios = pd.DataFrame(dict(list(rows))).drop(columns=LAST_VALUE)
    return ratios.where(ratios > 0)


def _ratios_figure(ratios: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, height=1 + 0.5 * ratios.shape[1])
    for number, model in enumerate(ratios):
        values = np.sort(ratios[model][np.isfinite(ratios[model])])
        if not len(values):
            continue
        shown = values[np.linspace(0, len(values) - 1, min(len(values), _MOST_DOTS)).astype(int)]
        heights = number + np.random.default_rng(0).uniform(-0.25, 0.25, len(shown))
        axes.plot(shown, heights, "o", color=INK, ms=4 if len(shown) < 200 else 2, alpha=0.5, mew=0)
        axes.vlines(np.median(values), number - 0.35, number + 0.35, color=WARM, lw=2, zorder=3)
    axes.axvline(1, color="0.5", lw=1, ls=":")
    axes.set(xscale="log", ylim=(ratios.shape[1] - 0.5, -0.5))
    low, high = axes.get_xlim()
    marks = (1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9) if high < 10 * low else (1, 2, 5) if high < 1e3 * low else (1,)
    axes.xaxis.set(
        major_locator=LogLocator(subs=marks),
        major_formatter=StrMethodFormatter("{x:g}"),
        minor_formatter=NullFormatter(),
    )
    axes.set_yticks(range(ratios.shape[1]), [short(name) for name in ratios], parse_math=False)
    entitle(axes, "CRPS over the last value's")
    return figure


def _draw_forecasts(axes: Axes, own: xr.Dataset) -> None:
    """One model and series: a line through the one-step forecasts, or longer ones that do not overlap."""
    horizon, times = own.sizes["horizon"], own.indexes["time"]
    first = max(0, len(times) - max(_MOST_STEPS, horizon + 1))
    own = own.sel(origin=slice(first, None))
    # Segments may each start their clock anew, so those are drawn over the steps of the test period.
    x = np.asarray(time_axis(axes, times if times.is_monotonic_increasing else pd.RangeIndex(len(times))))
    rows = own["origin"].values[:, None] + own["horizon"].values
    stretches: list[slice | int] = [slice(None)]
    if horizon > 1:
        stretches = [0]
        for index in range(1, len(rows)):
            if rows[index, 0] > rows[stretches[-1], -1]:
                stretches.append(index)
    for stretch in stretches:
        at = x[rows[stretch].ravel()]
        lower, mean, upper = (own[part].values[stretch].ravel() for part in ("lower", "mean", "upper"))
        axes.fill_between(at, lower, upper, color=INK, alpha=0.2, lw=0)
        axes.plot(at, mean, ".-", color=INK, lw=1, ms=2)
    axes.plot(x[first:], own["observed"].values[first:], color="0.15", lw=0.8)
