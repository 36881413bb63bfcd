"""What a report says about each kind of result."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.options import purpose
from glarp_dask.evaluate.auto.fit import AutoFit
from glarp_dask.evaluate.auto.graph.fit import FDR, AutoGraphFit
from glarp_dask.evaluate.backtest import Backtest
from glarp_dask.evaluate.compare import Comparison
from glarp_dask.evaluate.group.result import GroupTest
from glarp_dask.evaluate.halves import MOST_REFITTED_SUBJECTS, split_half
from glarp_dask.evaluate.stored import load
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.direction import direction_caution
from glarp_dask.models.core.network.fit import HasGraph, NetworkFit
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.report import charts, group_page
from glarp_dask.report.backtest_pictures import held_out_pictures, series_pictures
from glarp_dask.report.checks import check_pictures, forecast_pictures
from glarp_dask.report.pictures import Picture, main_pictures, series_table


@dataclass(frozen=True)
class PageSection:
    title: str
    pictures: list[Picture] = field(default_factory=list)
    table: pd.DataFrame | None = None
    note: str = ""


@dataclass(frozen=True)
class Contents:
    title: str
    warnings: Iterable[str]
    facts: dict[str, str]
    sections: list[PageSection]
    methods: str
    settings: dict[str, Any]


def figures(result: Any, data: Any = None) -> dict[str, Figure]:
    """The matplotlib figures of `write_report`, by name. Save one with its `savefig`."""
    sections = contents(result, data).sections
    return {picture.name: picture.figure for section in sections for picture in section.pictures}


def contents(result: Any, data: Any = None, *, refit_halves: bool = False) -> Contents:
    result = load(result) if isinstance(result, str | PathLike) else result
    if refit_halves and not isinstance(result, LDSFit | NetworkFit):
        raise InputError("`refit_halves` (--refit-halves) is for an LDS or a single network. Leave it out.")
    if isinstance(result, Fit):
        return _of_fit(result, data, refit_halves)
    if isinstance(result, Backtest):
        return _of_backtest(result)
    if isinstance(result, Comparison):
        return _of_comparison(result)
    if isinstance(result, GroupTest):
        return _of_group_test(result)
    raise InputError(
        f"Cannot report on a {type(result).__name__}. Give a fit, backtest, comparison or stored group test, "
        "or its path."
    )


def _of_fit(fit: Fit, given: Any, refit_halves: bool) -> Contents:
    with collect_warnings(quiet=True) as notes:
        data = None
        try:
            data = fit._original_data(given)
        except InputError as error:
            if given is not None:
                raise
            warn(f"Past values and checks of the errors are left out. {error}")
        series = series_table(fit).sort_values(
            "status", key=lambda status: status == "converged", kind="stable"
        )
        sections = [
            *([_candidates(fit)] if isinstance(fit, AutoFit | AutoGraphFit) else []),
            PageSection("Picture", list(main_pictures(fit))),
            PageSection(
                "Edges",
                table=_between_first(fit.edges()) if isinstance(fit, HasGraph) else None,
                note=direction_caution(fit._dataset),
            ),
            *([_inputs(fit)] if isinstance(fit, LDSFit) and "input_coef" in fit._dataset else []),
            *([_halves(fit, data, refit_halves)] if isinstance(fit, LDSFit) or refit_halves else []),
            PageSection("Forecasts", list(forecast_pictures(fit, data))),
            PageSection("Checks", list(check_pictures(fit, data))),
            PageSection("Series", table=series),
        ]
    plain, tables = fit.model._record()
    settings = {name: value for name, value in plain.items() if value not in (None, ())}
    settings |= {name: f"a table of shape {table.shape}" for name, table in tables.items()}
    warnings = dict.fromkeys([*fit.warnings, *notes])
    return Contents(
        f"{type(fit.model).__name__} fit", warnings, fit._summary(), sections, _fit_methods(fit), settings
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


def _between_first(edges: pd.DataFrame) -> pd.DataFrame:
    """A series' effect on itself is usually the strongest, and rarely what the reader came for."""
    return edges.iloc[np.argsort(edges["source"] == edges["target"], kind="stable")]


def _of_backtest(result: Backtest) -> Contents:
    settings, scores = result.settings, result.scores
    measures = ["rmse", "crps", "quantile_loss", "coverage"]
    figure = charts.by_model_figure(scores, "horizon", measures, {"coverage": settings["band"]})
    sections = [
        PageSection(
            "Scores",
            [Picture("scores", figure, "Lower is better; coverage should be on the dotted line.")],
            scores,
        )
    ]
    if len(result.by_series):  # which the earliest stores lack
        sections += [
            PageSection("Series", list(series_pictures(result)), _worst_first(result.by_series)),
            PageSection("Forecasts", list(held_out_pictures(result))),
        ]
    if settings["folds"] > 1:
        figure = charts.by_model_figure(result.folds.query("horizon == 1"), "fold", measures[:2])
        sections.append(
            PageSection("Folds", [Picture("folds", figure, "One step ahead, fold by fold.")], result.folds)
        )
    if len(result.graph):
        figure = charts.by_model_figure(result.precision_recall, "recall", ["precision"])
        picture = Picture(
            "precision and recall", figure, "The share of true edges among the top pairs, as more are found."
        )
        sections.append(PageSection("Graph", [picture], result.graph))
    facts = {
        f"lowest {measure}": scores.groupby("model")[measure].mean().fillna(np.inf).idxmin()
        for measure in measures[:2]
    }
    return Contents("Backtest", result.warnings, facts, sections, _backtest_methods(settings), settings)


def _worst_first(by_series: pd.DataFrame) -> pd.DataFrame:
    """Each model's series by their CRPS over the last value's, which is the first score shown."""
    table = by_series.set_index(["model", "series", "relative_crps", "relative_rmse"]).reset_index()
    order = pd.factorize(table["model"])[0]
    return table.iloc[np.lexsort((-table["relative_crps"], order))]


def _of_comparison(result: Comparison) -> Contents:
    order = result.clusters.sort_values("cluster", kind="stable")["fit"].rename(None)
    half = result.distances.pivot(index="first", columns="second", values=result.distance).reindex(
        index=order, columns=order
    )
    figure = charts.matrix_figure(half.fillna(half.T), f"{result.distance} distance")
    sections = [
        PageSection(
            "Distances", [Picture("distances", figure, "Fits in the order of their clusters. Dark is alike.")]
        ),
        PageSection("Matching", table=result.matching),
        PageSection("Clusters", table=result.clusters),
        PageSection("Pairs", table=result.distances.sort_values(result.distance)),
    ]
    title, *lines = repr(result).splitlines()
    facts = dict(line.split(maxsplit=1) for line in lines)
    return Contents(
        title, (), facts, sections, _comparison_methods(result.distance), {"distance": result.distance}
    )


def _of_group_test(result: GroupTest) -> Contents:
    edges = _between_first(result.edges)
    sections = [
        PageSection("Edges", list(group_page.edge_pictures(result)), edges if len(edges) else None),
        PageSection("Checks", list(group_page.check_pictures(result))),
        PageSection("Tests", table=result.tests),
        PageSection("Subjects", table=result.subjects),
    ]
    settings = {name: value for name, value in result.settings.items() if value != []}
    return Contents(
        "Group test", result.warnings, result._facts(), sections, group_page.methods(result), settings
    )


def _fit_methods(fit: Fit) -> str:
    attrs, facts = fit._dataset.attrs, fit._facts()
    stated = ("model", "penalty", "penalties", "shared by all", "each series' own", "prepared by")
    details = "; ".join(f"{name}: {facts[name]}" for name in stated if name in facts)
    sentences = [
        attrs["data"].get("reading"),
        f"The model {type(fit.model).__name__} of glarp-dask {attrs['glarp_version']} was fitted to "
        f"{facts['data']}" + (f" ({details})." if details else "."),
        purpose(type(fit.model)),
    ]
    if isinstance(fit, AutoGraphFit):
        sentences.append(
            f"The edges listed pass a test at a false discovery rate of {FDR}. They say what helps to "
            "forecast, which need not be a cause."
        )
    elif isinstance(fit, HasGraph):
        sentences.append(
            "The edges shown are estimates, not tests: they say what helps to forecast, which need not be "
            "a cause."
        )
    if "direction" in facts:
        sentences.append(facts["direction"].split(". ")[0] + ".")
    if "same-step links" in facts:
        sentences.append(
            "Links within one step (lag 0) were tested as partial correlations of the residuals: "
            f"{facts['same-step links']}."
        )
    return " ".join(filter(None, sentences))


def _backtest_methods(settings: Mapping[str, Any]) -> str:
    test, folds = settings["test"], settings["folds"]
    period = f"{test:,} steps" if isinstance(test, int) else f"{test:.0%} of the steps"
    return (
        f"{settings['data']} The last {period} were forecast up to {settings['horizon']:,} ahead, in "
        f"{folds:,} fold{'s' * (folds > 1)}. "
        "Before each fold, every model was prepared, tuned and fitted on earlier steps alone. Scores are "
        "averages over the cells that all models forecast. "
        "The baselines repeat the last value or the last season, or fit an autoregression to the principal "
        "components (SVD + VAR). Their bands are Gaussian."
    ).strip()


def _comparison_methods(distance: str) -> str:
    return (
        f"Each fit was matched to its nearest by the {distance} distance, and the fits were clustered by "
        "average linkage on that distance."
    )
