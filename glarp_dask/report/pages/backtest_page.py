"""The page on a backtest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glarp_dask.evaluate.backtest import Backtest
from glarp_dask.evaluate.baselines import LAST_VALUE, is_baseline
from glarp_dask.report import charts
from glarp_dask.report.pages import terms
from glarp_dask.report.pages.backtest_pictures import held_out_pictures, series_pictures
from glarp_dask.report.pages.parts import Check, Contents, PageSection, sum_up, titled
from glarp_dask.report.pages.verdicts import against, coverage_check
from glarp_dask.report.pictures import Picture


def backtest_contents(result: Backtest) -> Contents:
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
    means = scores.groupby("model", sort=False)[["crps", "coverage"]].mean().dropna()
    checks = _checks(means, result)
    sections.insert(1, PageSection("Checks", checks=checks))
    title = titled("Backtest", settings.get("data_name", ""))
    defined = terms.defined(*terms.FORECASTS, "CRPS", "quantile loss", "fold", "horizon")
    opening = [_findings(means, settings), sum_up(checks)] if checks else [_findings(means, settings)]
    return Contents(
        title, opening, result.warnings, facts, sections, [_backtest_methods(settings)], settings, defined
    )


def _baselines_among(means: pd.DataFrame) -> pd.DataFrame:
    return means[[is_baseline(name) for name in means.index]]


def _findings(means: pd.DataFrame, settings: Mapping[str, Any]) -> str:
    if means.empty:
        return "No step was forecast by all the models, so none could be scored."
    ranked = means["crps"].sort_values(kind="stable")
    reach = "one step" if settings["horizon"] == 1 else f"up to {settings['horizon']:,} steps"
    found = f"Of {len(ranked)} forecasters, {ranked.index[0]} did best on held-out steps, {reach} ahead"
    if ranked.index[0] != LAST_VALUE and ranked.get(LAST_VALUE, 0) > 0:
        found += f": its CRPS is {against(ranked.iloc[0] / ranked[LAST_VALUE], 'the last value')}"
    return f"{found}. Small differences between models may be chance, above all with few folds."


def _checks(means: pd.DataFrame, result: Backtest) -> list[Check]:
    baselines, checks = _baselines_among(means)["crps"], []
    n_cells = len(result.forecasts) / max(len(means), 1) or np.inf
    for model, (crps, coverage) in means.drop(baselines.index).iterrows():
        if len(baselines) and baselines.min() > 0:
            finding = (
                f"Its CRPS is {against(crps / baselines.min(), f'the best baseline, {baselines.idxmin()}')}."
            )
            checks.append(Check(f"{model} against the baselines", bool(crps < baselines.min()), finding))
        checks.append(
            coverage_check(coverage, result.settings["band"], n_cells, "held-out values", str(model))
        )
    return checks


def _worst_first(by_series: pd.DataFrame) -> pd.DataFrame:
    """Each model's series by their CRPS over the last value's, which is the first score shown."""
    table = by_series.set_index(["model", "series", "relative_crps", "relative_rmse"]).reset_index()
    order = pd.factorize(table["model"])[0]
    return table.iloc[np.lexsort((-table["relative_crps"], order))]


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
