"""Scoring any set of models on the same stretches of the future."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.files import names_store
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.groups import further_series
from glarp_dask.data.provenance import data_name
from glarp_dask.data.series import as_series
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks, share, thread_count
from glarp_dask.evaluate.baselines import Baseline, choose_baselines, usual_season
from glarp_dask.evaluate.folds import BacktestOptions, Fold, make_folds
from glarp_dask.evaluate.kept_forecasts import kept_columns, label_forecasts, tidy_forecasts
from glarp_dask.evaluate.score_tables import group_tables, score_tables
from glarp_dask.evaluate.stored import StoredTables
from glarp_dask.evaluate.table_text import wrapped
from glarp_dask.evaluate.trials import MEASURES, RECALLS, Setting, Trial, run_trial
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.model import Model, load
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.network.pairs import as_pair_table, pair_values
from glarp_dask.models.core.registry import model_name

TABLES = ("scores", "folds", "by_series", "by_group", "forecasts", "graph", "precision_recall")

_CORES_A_FIT_CAN_USE = 8  # the rounds of a tuned fit of modest size keep no more of them busy
_READ_FROM_ALL_STEPS = ("detrend", "standardize", "high_pass", "confounds", "threshold")


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(StoredTables):
    """What `backtest` returns.

    With `groups`, `scores` stays that of the series. The baselines forecast a total from its own past, and a
    total has no log score. In a store of format version 1, `forecasts` and `by_series` are empty.

    **The scores.** Lower is better for all but the last four.

    - `rmse`: root mean squared error of the mean.
    - `normalised_rmse`: the same with each series in units of its standard deviation in the test period.
    - `log_score`: −log p(x). A count model gives a probability and the others a density: compare like with
      like.
    - `crps`: continuous ranked probability score, in the data's units; comparable between all models.
    - `quantile_loss`: the pinball loss at the level `quantile`.
    - `mase`: mean absolute error of the median, each series in units of its mean absolute change over one
      `season` in the fold's training steps; over one step if there is no season.
    - `weighted_quantile_loss`: twice the mean pinball loss at 0.1, 0.2, …, 0.9, over the mean absolute value.
    - `rmse_over_mean`: `rmse` over the mean absolute value.
    - `relative_rmse`, `relative_crps`: the score over the last value's; below 1 beats it.
    - `correlation`: of the forecast mean with what was observed, both less each series' mean in the first
      fold's training steps, so that levels earn nothing.
    - `coverage`: share inside the central `band`; for counts, by the randomised probability integral
      transform.
    - `edge_auc`: chance that a true edge outscores an absent one, over pairs of different series.
    - `average_precision`: area under the curve in `precision_recall`.

    A ratio with nothing to divide by, such as the MASE of a constant series, is NaN and is left out of
    averages. The CRPS of Gaussian, Poisson and negative binomial forecasts comes from closed forms; that of
    others from 64 quantiles, or a sum over small counts.
    """

    _kind = "backtest"

    scores: pd.DataFrame
    """A row for each model and horizon, over the `cells` that every model forecast."""
    folds: pd.DataFrame
    """The same for each fold alone."""
    graph: pd.DataFrame
    """With a true graph, each network model's `edge_auc` and `average_precision`, averaged over the folds."""
    precision_recall: pd.DataFrame
    """With a true graph: `model, recall, precision`."""
    settings: dict[str, Any]
    """The design with which it was run."""
    warnings: list[str]
    """All that was warned of on the way."""
    by_series: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The scores for each model and series, over all folds and horizons."""
    forecast_arrays: xr.Dataset = field(default_factory=xr.Dataset)
    """`forecasts` as arrays over (model, origin, horizon, series), which is how they are stored."""
    by_group: pd.DataFrame = field(default_factory=pd.DataFrame)
    """With `groups`, the scores of each total at each horizon. `by_series` and `forecasts` have them too."""

    @property
    def forecasts(self) -> pd.DataFrame:
        """A row for each forecast: `model, fold, origin, time, horizon, series, observed, mean, median`, and
        the band's `lower` and `upper` ends. `origin` is the last time that the forecast saw.

        Data in segments add the column `segment`.
        """
        return tidy_forecasts(self.forecast_arrays)

    def __repr__(self) -> str:
        folds = self.settings["folds"]
        title = (
            f"Backtest over {folds:,} fold{'s' * (folds > 1)}; bands should cover {self.settings['band']:g}"
        )
        return "\n\n".join(
            [title, *(wrapped(table) for table in (self.scores, self.by_group, self.graph) if len(table))]
        )


def backtest(data: Any, models: Any, *, graph: Any = None, **options: Any) -> Backtest:
    """Fit `models` (one, a list, or a mapping of names) to the past of each fold, and score their forecasts.

    The last value, the value one season ago and, for scans, SVD + VAR are scored beside them. `graph` is the
    true network: a (target, source) matrix, a table of `source, target` pairs, a fit, or a file with one of
    those. The options are `test`, `folds`, `window`, `horizon`, `origins`, `season`, `band`, `quantile`,
    `components`, `keep`, `seed` and `groups`.

    **Designs.** By default the models are trained on the first 90%, and forecast each later step from the one
    before. Tuning and `prepare` steps are redone inside every fold.

    At a horizon of 1 every test step is forecast. Beyond that, each fold has `origins` evenly spaced
    forecasts, none across a segment. Each fold of each model is one task, so `--workers` and `--cluster`
    spread them out. A model that cannot be fitted is left out with a warning. Scores are taken over the cells
    that all the models forecast.

    Up to `keep` forecasts are kept, by default five million (160 MB). If there are more, a warning says so
    and those of evenly spaced series are kept; the scores still cover every series.

    **Baselines.**

    - `last value` is the last value that is known, and is always scored.
    - `seasonal (n)` is the value a whole number of seasons ago. It is scored with `season`, or if training
      spans two days, weeks or years.
    - `SVD + VAR` is a VAR(1) of the leading principal components, about the run's level so far. It is scored
      for scans, or with `components`.

    Without `components`, SVD + VAR takes those above the noise: at most 150, one for every ten steps and one
    for every two series. The baselines' bands are Gaussian, with the size of their errors in training; for
    SVD + VAR, on a fifth that is held out. On whole numbers they get no log score.

    Options of reading act before the split. Those that learn from values (`detrend`, `standardize`,
    `high_pass`, `confounds`, `threshold`) draw a warning; `top` chooses series by their totals over the whole
    file.
    """
    chosen = BacktestOptions(**options)
    with collect_warnings() as notes:
        data = as_series(data)
        source = data.attrs.get("source")
        _warn_of_leaks(data)
        folds, named = make_folds(data, chosen), _named(models)
        season = chosen.season or usual_season(data, folds[0].training.stop - folds[0].training.start)
        baselines = choose_baselines(data, season, chosen.components)
        forecasters = named | {name: each for name, each in baselines.items() if name not in named}
        n_per_series = len(forecasters) * sum(len(fold.origins) for fold in folds) * chosen.horizon
        require_memory(
            8 * len(MEASURES) * n_per_series * data.shape[1], "These scores", "Give a smaller `test`."
        )
        truth = None if graph is None else _true_graph(graph, data.indexes["series"])
        kept = kept_columns(data.shape[1], n_per_series, chosen.keep)
        groups = further_series(data["series"], data.attrs, chosen.groups)
        kept = kept if groups is None else np.r_[kept, data.shape[1] + np.arange(len(groups.names))]
        results = _run(forecasters, folds, Setting(data, chosen._replace(groups=None), truth, kept, groups))
        if not results.keys() & named.keys():
            raise InputError(f"No model could be scored. {notes[-1]}")
    # Taking the cells out of the results frees them before the forecasts are joined.
    cells, by_group = _take(results, "cells"), pd.DataFrame()
    overall, by_fold, by_series = score_tables(cells, data, folds, season or 1)
    if groups is not None:
        by_group, of_totals = group_tables(cells, groups.totals(data), data.shape[1], folds, season or 1)
        by_series, data = pd.concat([by_series, of_totals], ignore_index=True), groups.beside(data)
    cells.clear()
    return Backtest(
        overall,
        by_fold,
        *_graph_tables(results),
        dict(chosen)
        | {"groups": groups and groups.names, "season": season, "data": data.attrs.get("reading", "")}
        | {"data_name": data_name(data.attrs)}
        | ({"source": source} if source else {}),
        [*data.attrs.get("notes", ()), *notes],
        by_series,
        label_forecasts(_take(results, "forecasts"), data, folds, kept),
        by_group,
    )


def _take(results: Mapping[str, list[State]], key: str) -> dict[str, list[Array]]:
    return {name: [result.pop(key) for result in each] for name, each in results.items()}


def _named(models: Any) -> dict[str, Any]:
    given = [models] if isinstance(models, Model) or not isinstance(models, Iterable) else models
    listed = list(given.values() if isinstance(given, Mapping) else given)
    if not listed or not all(isinstance(model, Model) for model in listed):
        raise InputError(
            "`models` should be one or more models, such as gd.GLARP(family='poisson'), not fits."
        )
    if isinstance(given, Mapping):
        return {str(name): model for name, model in given.items()}
    names = [model_name(model) for model in listed]
    return {
        f"{name} {names[: index + 1].count(name)}" if names.count(name) > 1 else name: listed[index]
        for index, name in enumerate(names)
    }


def _run(forecasters: Mapping[str, Any], folds: Sequence[Fold], setting: Setting) -> dict[str, list[State]]:
    """Each forecaster's result for each fold. One that fails anywhere is left out, with a warning."""
    trials = [Trial(model, fold) for model in forecasters.values() for fold in folds]
    each_can_use = max(_CORES_A_FIT_CAN_USE, len(folds[0].origins) * (setting.options.horizon > 1))
    if sum(not isinstance(trial.model, Baseline) for trial in trials) >= min(thread_count(), each_can_use):
        found = map_blocks(run_trial, trials, share(setting), label="Backtesting")
    else:  # too few to fill the workers, so let each fit use them all in turn
        found = [run_trial(trial, setting) for trial in trials]
    results = {name: found[index * len(folds) :][: len(folds)] for index, name in enumerate(forecasters)}
    for name, each in list(results.items()):
        if failures := [result["failure"] for result in each if "failure" in result]:
            warn(f"{name!r} is left out: {failures[0]}")
            del results[name]
        else:
            for note in each[-1]["warnings"]:
                warn(f"{name!r}: {note}")
    return results


def _graph_tables(results: Mapping[str, list[State]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    summary, curves = [], []
    for name, each in results.items():
        if "edge_auc" in each[0]:
            auc, average, precision = (
                np.mean([result[key] for result in each], axis=0)
                for key in ("edge_auc", "average_precision", "precision")
            )
            summary.append((name, auc, average))
            curves += [(name, *point) for point in zip(RECALLS, precision, strict=True)]
    return (
        pd.DataFrame(summary, columns=["model", "edge_auc", "average_precision"]),
        pd.DataFrame(curves, columns=["model", "recall", "precision"]),
    )


def _true_graph(graph: Any, labels: pd.Index) -> Array:
    """(target, source) booleans. A list of pairs may name more series than the data have."""
    if isinstance(graph, str | PathLike) and names_store(graph):
        graph = load(graph)
    if isinstance(graph, Fit):
        if not isinstance(graph, NetworkFit):
            raise InputError(
                f"`graph` is a {type(graph.model).__name__} fit. Give a network between the series."
            )
        graph = graph.edges()
    try:
        table = as_pair_table(graph)
    except ValueError as error:
        raise InputError(f"`graph` {error}".rstrip(".") + ".") from error
    if "pair" in table.dims and "size" not in table.attrs:
        known = table["source"].isin(labels.astype(str)) & table["target"].isin(labels.astype(str))
        if known.any() and not known.all():
            warn(
                f"{int((~known).sum()):,} of the graph's {known.size:,} pairs name series that the data lack."
            )
            table = table[known.values]
    values = pair_values(table, labels, "graph")
    return (
        (values.toarray() if sparse.issparse(values) else values)
        .reshape(-1, len(labels), len(labels))
        .any(axis=0)
    )


def _warn_of_leaks(data: xr.DataArray) -> None:
    reading = data.attrs.get("source", {}).get("options", {})
    if used := [name for name in _READ_FROM_ALL_STEPS if reading.get(name)]:
        warn(
            f"The data were read with {name_some(used)}, which may have seen the test period. A model's "
            "`prepare` steps learn from each fold's past alone."
        )
