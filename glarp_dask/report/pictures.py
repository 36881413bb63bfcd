"""The pictures that suit a fit's data: maps over a brain, a grid or stations, and the course of states."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from glarp_dask._core.errors import warn
from glarp_dask._core.files import PathLike
from glarp_dask.data.series import segment_slices
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.direction import direction_caution
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.report import charts
from glarp_dask.report.brains import brain_caption, brain_figure, has_brain
from glarp_dask.report.maps import map_figure, place_names
from glarp_dask.report.states import states_figure
from glarp_dask.report.tables import results_by_series

_MOST_MAPS = 12
_MOST_COURSES = 6


class Picture(NamedTuple):
    name: str
    figure: Figure
    caption: str


def series_table(fit: Fit, influence: pd.DataFrame | None = None) -> pd.DataFrame:
    """A row for each fitted series: its status, each result that is one number a series, and `influence`."""
    stored = fit._dataset.isel(series=fit._forecast_columns)
    shown = [name for name in results_by_series(fit) if stored[name].ndim == 1]
    table = pd.DataFrame({name: stored[name].values for name in ["series", "status", *shown]})
    table = table.dropna(axis=1, how="all")
    return table if influence is None else table.merge(influence, on="series")


def add_caution(figure: Figure, fit: Fit) -> Figure:
    """Draw any caution on direction into a figure of edges, so that it stays when the figure is saved."""
    if caution := direction_caution(fit._dataset):
        figure.supxlabel(caution.replace(". ", ".\n"), size=8, color="0.35")
    return figure


def main_pictures(
    fit: Fit, influence: pd.DataFrame | None = None, anatomy: PathLike | None = None
) -> Iterator[Picture]:
    """`influence` is that of a network's series, by its tested edges."""
    stored = fit._dataset
    series, attrs = stored["series"], stored.attrs["data"]
    maps, caption = _maps(fit, influence)
    if anatomy is not None and not has_brain(series, attrs):
        warn("`anatomy` (--anatomy) was not used, since these series do not lie in a brain's volume.")
    if maps and has_brain(series, attrs):
        yield Picture(
            "maps",
            brain_figure(maps, attrs, anatomy),
            f"{caption} {brain_caption(series, attrs)}",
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
    for name, noun in (("drivers", "hidden driver"), ("states", "state")):
        if name in stored and stored[name].size:
            yield Picture(
                name,
                states_figure(stored[name][:, :_MOST_COURSES], noun, attrs),
                f"The course of the leading {noun}s."
                + " Dashed lines part the runs." * (len(segment_slices(stored[name])) > 1),
            )


def _has_patterns(stored: xr.Dataset) -> bool:
    return any(name in stored and stored[name].size for name in ("loadings", "patterns"))


def _maps(fit: Fit, influence: pd.DataFrame | None) -> tuple[dict[str, xr.DataArray], str]:
    """Titled (series) arrays that say the most about a fit, and what they are."""
    stored = fit._dataset
    if _has_patterns(stored):
        patterns = stored["loadings" if "loadings" in stored else "patterns"]
        noun = patterns.dims[1]
        maps = {f"{noun} {part[noun].item()}": part for part in patterns.T[:_MOST_MAPS]}
        return maps, f"How strongly each series follows each leading {noun}."
    if isinstance(fit, NetworkFit) and (influence is None or not influence["influence"].any()):
        return {}, ""
    table = (
        series_table(fit, influence)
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
