"""Scoring any set of models on the same stretches of the future."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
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
from glarp_dask.data.series import as_series
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks, share, thread_count
from glarp_dask.evaluate.folds import BacktestOptions, Fold, make_folds
from glarp_dask.evaluate.stored import StoredTables
from glarp_dask.evaluate.trials import MEASURES, RECALLS, Setting, Trial, run_trial, usual_season
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.model import Model, load
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.network.pairs import as_pair_table, pair_values
from glarp_dask.models.core.registry import model_name

_READ_FROM_ALL_STEPS = ("detrend", "standardize", "high_pass", "confounds", "threshold")


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(StoredTables):
    """What `backtest` returns."""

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
    warnings: list[str]

    def __repr__(self) -> str:
        folds = self.settings["folds"]
        title = (
            f"Backtest over {folds:,} fold{'s' * (folds > 1)}; bands should cover {self.settings['band']:g}"
        )
        tables = (
            table.to_string(index=False, float_format="{:.4g}".format)
            for table in (self.scores, self.graph)
            if len(table)
        )
        return "\n\n".join([title, *tables])


def backtest(data: Any, models: Any, *, graph: Any = None, **options: Any) -> Backtest:
    """Fit `models` (one, a list, or a mapping of names) to the past of each fold, and score their forecasts.

    The last value and the value one season ago are scored beside them. `graph` is the true network: a
    (target, source) matrix, a table of `source, target` pairs, a fit, or a file with one of those.
    The options are `test`, `folds`, `window`, `horizon`, `origins`, `season`, `band`, `quantile` and `seed`.
    """
    chosen = BacktestOptions(**options)
    with collect_warnings() as notes:
        data = as_series(data)
        _warn_of_leaks(data)
        folds, named = make_folds(data, chosen), _named(models)
        season = chosen.season or usual_season(data, folds[0].training.stop - folds[0].training.start)
        forecasters = named | {"last value": 1} | ({f"seasonal ({season})": season} if season else {})
        n_cells = sum(len(fold.origins) for fold in folds) * chosen.horizon * data.shape[1]
        require_memory(
            16 * len(MEASURES) * len(forecasters) * n_cells, "These scores", "Give a smaller `test`."
        )
        setting = Setting(data, chosen, None if graph is None else _true_graph(graph, data.indexes["series"]))
        results = _run(forecasters, folds, setting)
        if not results.keys() & named.keys():
            raise InputError(f"No model could be scored. {notes[-1]}")
    observed = [
        np.asarray(data.data[fold.origins[0] : fold.origins[-1] + chosen.horizon], float) for fold in folds
    ]
    cells = [{name: each[index]["cells"] for name, each in results.items()} for index in range(len(folds))]
    pooled = {name: np.concatenate([fold[name] for fold in cells], axis=1) for name in results}
    by_fold = {number: _table(*pair) for number, pair in enumerate(zip(cells, observed, strict=True), 1)}
    return Backtest(
        _table(pooled, np.concatenate(observed)),
        pd.concat(by_fold, names=["fold"]).reset_index("fold").reset_index(drop=True),
        *_graph_tables(results),
        dict(chosen) | {"season": season, "data": data.attrs.get("reading", "")},
        [*data.attrs.get("notes", ()), *notes],
    )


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
    if sum(not isinstance(trial.model, int) for trial in trials) >= thread_count():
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


def _table(cells: Mapping[str, Array], observed: Array) -> pd.DataFrame:
    """From each model's (measure, origin, horizon, series), and the (time, series) values of the test
    period.
    """
    common = ~np.any([np.isnan(each[0]) for each in cells.values()], axis=0)
    variance = pd.DataFrame(observed).var(ddof=0).to_numpy()
    variance = np.where(variance > 0, variance, np.nan)
    rows = []
    for name, each in cells.items():
        for step in range(common.shape[1]):
            scored = common[:, step]
            means = pd.DataFrame(each[:, :, step][:, scored].T, columns=list(MEASURES)).mean()
            relative = pd.Series((each[0, :, step] / variance)[scored]).mean()
            errors = {"rmse": np.sqrt(means.pop("squared_error")), "normalised_rmse": np.sqrt(relative)}
            rows.append({"model": name, "horizon": step + 1, **errors, **means, "cells": int(scored.sum())})
    return pd.DataFrame(rows)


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
