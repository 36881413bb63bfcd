"""The page on a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.types import Array
from glarp_dask.data.names import find, suggest
from glarp_dask.data.provenance import data_name
from glarp_dask.evaluate.auto.fit import AutoFit
from glarp_dask.evaluate.auto.graph.fit import AutoGraphFit
from glarp_dask.evaluate.halves import MOST_REFITTED_SUBJECTS, split_half
from glarp_dask.models.core.fit import Fit, counted
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.report import charts
from glarp_dask.report.methods import fit_methods
from glarp_dask.report.pages import terms
from glarp_dask.report.pages.edge_sections import edge_sections
from glarp_dask.report.pages.explorer import explorer_section
from glarp_dask.report.pages.fit_pictures import check_pictures, curves_of, forecast_pictures
from glarp_dask.report.pages.graph import Graph, graph_of
from glarp_dask.report.pages.outlook import Outlook, outlook_of
from glarp_dask.report.pages.parts import Check, Contents, PageSection, sum_up, titled
from glarp_dask.report.pages.verdicts import checks_of, halves_checks, skill_check
from glarp_dask.report.pictures import Picture, main_pictures, series_table

_SERIES_DRAWN = 6


@dataclass(frozen=True)
class Wishes:
    """The arguments of `write_report` and of `plot` that concern a fit."""

    data: Any = None
    refit_halves: bool = False
    test_edges: bool | None = None
    anatomy: str | PathLike[str] | None = None
    series: Sequence[Any] = ()


def fit_contents(fit: Fit[Any], wishes: Wishes) -> Contents:
    chosen = _places_of(fit, wishes.series)
    with collect_warnings(quiet=True) as notes:
        data = training_data(fit, wishes.data)
        graph = graph_of(fit, data, wishes.test_edges) if isinstance(fit, NetworkFit | LDSFit) else None
        influence = graph.influence if graph else None
        outlook, curves = outlook_of(fit, data), curves_of(fit._dataset)
        checks, order = checks_of(outlook, curves), _by_interest(outlook, influence)
        edges = edge_sections(graph, list(fit.status.indexes["series"][chosen])) if graph else ()
        has_halves = isinstance(fit, LDSFit) or wishes.refit_halves
        halves = _halves(fit, data, wishes.refit_halves) if has_halves else PageSection("Halves")
        checks += halves_checks(halves.table)
        maps = PageSection("Maps", list(main_pictures(fit, influence, wishes.anatomy)))
        sections = [
            *([maps, *edges[:1]] if isinstance(fit, LDSFit) else [*edges[:1], maps]),
            *([_inputs(fit)] if isinstance(fit, LDSFit) and "input_coef" in fit._dataset else []),
            explorer_section(outlook, graph, order),
            PageSection(
                "Forecasts",
                list(forecast_pictures(outlook, chosen if len(chosen) else order[:_SERIES_DRAWN])),
            ),
            *([_candidates(fit)] if isinstance(fit, AutoFit | AutoGraphFit) else []),
            PageSection("Checks", list(check_pictures(outlook, curves)), checks=checks),
            halves,
            *edges[1:],
            PageSection("Series", table=_series_table(outlook, influence)),
        ]
    name = "Auto" if isinstance(fit, AutoGraphFit) else type(fit.model).__name__
    return Contents(
        titled(f"{name} fit", data_name(fit._dataset.attrs["data"])),
        _opening(outlook, graph, checks),
        dict.fromkeys([*fit.warnings, *notes]),
        fit._facts() | (changes.facts() if (changes := fit.changes) else {}),
        sections,
        [*fit_methods(fit, data), *([graph.how] if graph else [])],
        _settings(fit),
        _terms(fit, graph),
    )


def training_data(fit: Fit[Any], given: Any) -> xr.DataArray | None:
    try:
        return fit._original_data(given)
    except InputError as error:
        if given is not None:
            raise
        warn(f"Past values and checks of the errors are left out. {error}")
        return None


def _places_of(fit: Fit[Any], names: Sequence[Any]) -> Array:
    labels = list(fit.status.indexes["series"]) if len(names) else []
    for name in names:
        if not find(name, labels):
            raise InputError(f"The fit has no series {name!r}. {suggest(name, labels)}")
    return np.array([place for name in names for place in find(name, labels)], int)


def _by_interest(outlook: Outlook, influence: pd.DataFrame | None) -> Array:
    """The places of the series: the influential ones, then the rest in an evenly scattered order."""
    labels = outlook.fit.status.indexes["series"]
    spread = (np.arange(len(labels)) * (np.sqrt(5) - 1) / 2) % 1
    strength = (
        0 * spread if influence is None else influence.set_index("series")["influence"][labels].to_numpy()
    )
    forecast = outlook.forecast
    is_blank = 0 * spread if forecast is None else ~np.isfinite(forecast["predicted_mean"].values[0])
    return np.lexsort((spread, -strength, is_blank))


def _opening(outlook: Outlook, graph: Graph | None, checks: Sequence[Check]) -> list[str]:
    sizes, n_steps = outlook.fit._dataset.sizes, outlook.fit._dataset.attrs["n_steps"]
    origin = f"was fitted to {counted(n_steps, 'step')} of" if n_steps else "has given weights for"
    states = f", with {counted(sizes['state'], 'state')}" if isinstance(outlook.fit, LDSFit) else ""
    sentences = [f"The model {origin} {sizes['series']:,} series{states}."]
    sentences += graph.findings() if graph else []
    skill = skill_check(outlook.fit, outlook.errors)
    trust = [skill.finding if skill else "The forecasts were not compared with a baseline."]
    if outlook.errors is None:
        trust.append("Their bands and errors could not be checked.")
    trust.append(sum_up(checks))
    return [" ".join(sentences), " ".join(trust)]


def _series_table(outlook: Outlook, influence: pd.DataFrame | None) -> pd.DataFrame:
    table = series_table(outlook.fit, influence)
    if outlook.errors is not None:
        table = table.join(outlook.errors.skill.add_prefix("RMSE / "), on="series")
    return table.sort_values("status", key=lambda status: status == "converged", kind="stable")


def _settings(fit: Fit[Any]) -> dict[str, Any]:
    plain, tables = fit.model._record()
    settings = {name: value for name, value in plain.items() if value not in (None, ())}
    return settings | {name: f"a table of shape {table.shape}" for name, table in tables.items()}


def _terms(fit: Fit[Any], graph: Graph | None) -> dict[str, str]:
    further = {
        "influence": isinstance(fit, NetworkFit),
        "state": isinstance(fit, LDSFit),
        "hidden driver": "drivers" in fit._dataset,
        "CRPS": isinstance(fit, AutoFit),
    }
    return terms.defined(
        *(terms.EDGES if graph else ()), *(term for term, used in further.items() if used), *terms.FORECASTS
    )


def _candidates(fit: AutoFit | AutoGraphFit) -> PageSection:
    table = fit.candidates
    if isinstance(fit, AutoGraphFit):
        return PageSection("Candidates", table=table)
    scored = table.dropna(subset="crps").set_index("model")[["crps", "weight"]]
    if not len(scored):
        return PageSection("Candidates", table=table)
    figure = charts.bars_figure(scored.set_axis(["Held-out CRPS", "Weight in the average"], axis=1))
    caption = (
        "Each model was fitted to earlier steps and scored on later ones; a lower CRPS is better. The "
        "average was weighted and calibrated on those same steps, so its score is a little optimistic."
    )
    return PageSection("Candidates", [Picture("candidates", figure, caption)], table)


def _inputs(fit: LDSFit) -> PageSection:
    table = fit.input_effects()
    passed = table.assign(effect=table["effect"].where(table["q_value"] <= 0.05, 0))
    matrix = passed.pivot_table("effect", "state", "input")
    caption = "The effects that pass at a false discovery rate of 0.05. The others are drawn as zero."
    figure = charts.matrix_figure(matrix, "effect", signed=True) if matrix.any(axis=None) else None
    note = "What one unit of each input adds to each state at once, with a 95% interval. " + (
        "Each effect is the subjects' mean, tested across them."
        if fit._dataset.sizes["subject"] > 1
        else "The tests speak of these runs, not of a population."
    )
    return PageSection("Inputs", [Picture("input effects", figure, caption)] if figure else [], table, note)


def _halves(fit: Fit, data: Any, refit: bool) -> PageSection:
    note = (
        "How well the results repeat between two halves of the data: 1 is fully, and 0 not at all. "
        "Directions are each weight less its reverse. What repeats can still be an artefact. "
    )
    if not isinstance(fit, LDSFit):
        return PageSection("Halves", table=split_half(fit, data=data), note=note)
    note += (
        f"For the maps, each half was fitted again, with at most {MOST_REFITTED_SUBJECTS} subjects."
        if refit
        else "To check the maps too, give refit_halves (--refit-halves)."
    )
    return PageSection("Halves", table=split_half(fit, maps=refit, data=data), note=note)
