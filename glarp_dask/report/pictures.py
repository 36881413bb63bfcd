"""The pictures that suit a fit's data: a network, a map with arrows, brain slices or grid maps."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.direction import direction_caution
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.report import charts
from glarp_dask.report.brains import brain_figure, has_brain
from glarp_dask.report.maps import map_figure, place_names
from glarp_dask.report.networks import network_figure, places_figure
from glarp_dask.report.tables import results_by_series

_MOST_MAPS = 12
_MOST_COURSES = 6
_LARGEST_MATRIX = 150


class Picture(NamedTuple):
    name: str
    figure: Figure
    caption: str


def series_table(fit: Fit) -> pd.DataFrame:
    """A row for each fitted series: its status, and each public result that is one number a series."""
    stored = fit._dataset.isel(series=fit._forecast_columns)
    shown = [name for name in results_by_series(fit) if stored[name].ndim == 1]
    table = pd.DataFrame({name: stored[name].values for name in ["series", "status", *shown]})
    table = table.dropna(axis=1, how="all")
    return table.merge(fit.influence(), on="series") if isinstance(fit, NetworkFit) else table


def main_pictures(fit: Fit) -> Iterator[Picture]:
    for picture in _pictures(fit):
        if picture.name in ("network", "weights"):
            add_caution(picture.figure, fit)
        yield picture


def add_caution(figure: Figure, fit: Fit) -> Figure:
    """Draw any caution on direction into a figure of edges, so that it stays when the figure is saved."""
    if caution := direction_caution(fit._dataset):
        figure.supxlabel(caution.replace(". ", ".\n"), size=8, color="0.35")
    return figure


def _pictures(fit: Fit) -> Iterator[Picture]:
    stored = fit._dataset
    series, attrs = stored["series"], stored.attrs["data"]
    if isinstance(fit, NetworkFit) and (names := place_names(series)):
        places = pd.DataFrame({name: series[name].values for name in names}, index=series.values)
        caption = "An arrow leads from a place whose past helps to forecast another."
        yield Picture("network", places_figure(fit.edges(), places), caption)
    elif isinstance(fit, NetworkFit):
        caption = "An arrow leads from a series whose past helps to forecast another. Larger nodes send more."
        yield Picture("network", network_figure(fit.edges()), caption)
    maps, caption = _maps(fit)
    if maps and has_brain(series, attrs):
        yield Picture(
            "maps",
            brain_figure(maps, attrs),
            f"{caption} Red is positive and blue negative, each on its own scale.",
        )
    elif maps and place_names(series) and _has_patterns(stored):
        titled = list(maps.items())[:6]
        rows = [dict(titled[left : left + 2]) for left in range(0, len(titled), 2)]
        yield Picture("maps", map_figure(rows, attrs), caption)
    elif maps and place_names(series):  # their units differ, so each needs its own colour scale
        for name, values in maps.items():
            yield Picture(f"map of {name}", map_figure([{name: values}], attrs), "")
    elif maps and _has_patterns(stored):
        table = pd.DataFrame({name: values.values for name, values in maps.items()}, series.values)
        yield Picture("maps", charts.loadings_figure(table), caption)
    elif maps and not isinstance(fit, NetworkFit):
        yield Picture(
            "estimates",
            charts.histograms_figure(pd.DataFrame({name: values.values for name, values in maps.items()})),
            caption,
        )
    if isinstance(fit, LDSFit):
        yield Picture(
            "network",
            network_figure(fit.edges(), noun="states"),
            "The strongest effects of one state on another, a step later.",
        )
    if (matrix := _weights(fit)) is not None:
        yield Picture("weights", charts.matrix_figure(matrix, "weight"), "All weights, summed over lags.")
    for name, noun in (("drivers", "hidden driver"), ("states", "state")):
        if name in stored and stored[name].size:
            yield Picture(
                name,
                charts.courses_figure(stored[name][:, :_MOST_COURSES], noun),
                f"The course of the leading {noun}s.",
            )


def _has_patterns(stored: xr.Dataset) -> bool:
    return any(name in stored and stored[name].size for name in ("loadings", "patterns"))


def _maps(fit: Fit) -> tuple[dict[str, xr.DataArray], str]:
    """Titled (series) arrays that say the most about a fit, and what they are."""
    stored = fit._dataset
    if _has_patterns(stored):
        patterns = stored["loadings" if "loadings" in stored else "patterns"]
        noun = patterns.dims[1]
        maps = {f"{noun} {part[noun].item()}": part for part in patterns.T[:_MOST_MAPS]}
        return maps, f"How strongly each series follows each leading {noun}."
    table = (
        series_table(fit)
        .query("status in ('converged', 'given')")
        .set_index("series")
        .select_dtypes("float")
        .reindex(stored["series"].values)
    )
    wanted = (
        ["influence"]
        if "influence" in table
        else [name for name in table if not name.endswith(("lower", "upper"))]
    )
    wanted = [
        name for name in wanted if name not in ("log_likelihood", "aic", "return_level_10", "return_level_50")
    ]
    wanted = [name for name in wanted if table[name].nunique() > 1] or wanted
    return {
        name.replace("_", " "): stored["status"].copy(data=table[name].to_numpy()) for name in wanted[:6]
    }, "Estimates over the series."


def _weights(fit: Fit) -> pd.DataFrame | None:
    if isinstance(fit, NetworkFit) and fit._dataset.sizes["series"] <= _LARGEST_MATRIX:
        return pd.DataFrame(_over_subjects(fit.coef.sum("lag")).to_pandas())
    if isinstance(fit, LDSFit):
        return pd.DataFrame(_over_subjects(fit.transition).to_pandas())
    return None


def _over_subjects(weights: xr.DataArray) -> xr.DataArray:
    return weights.mean("subject") if "subject" in weights.dims else weights
