"""Tuning and fitting a GLARP from the events of a log."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.limits import LEAST_MEAN
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.folds import fold_ends
from glarp_dask.models.core.lags import last_values
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import warn_of_unfitted
from glarp_dask.models.core.search import GridSearch
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.estimation.assemble import _warn_of_fit
from glarp_dask.models.glarp.estimation.kept import Kept
from glarp_dask.models.glarp.estimation.others import _HEADROOM
from glarp_dask.models.glarp.events.regression import EventRegression
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.events.problem import EventFit, EventProblem, solve

_ROUGH = 0.05  # standard errors
_PATIENCE = 2


class _Stretch(NamedTuple):
    """The used steps before a fold's end: their number, and the columns' sums over them."""

    end: int
    n_steps: int
    sums: Array


def estimate_from_events(
    model: GLARPOptions, data: xr.DataArray, counts: sparse.csr_array, kept: Kept | None = None
) -> xr.Dataset:
    """The dataset of a GLARP fit, with the attribute `from_events`."""
    regression = EventRegression.of(model, data, counts)
    layout, labels, used = regression.layout, data.indexes["series"], regression.used
    stretches, strength = [], kept.strength if kept else np.full(len(labels), np.nan)
    searches = model._tunes_penalty and np.isnan(strength[layout.targets]).any()
    for end in fold_ends(used, model._folds) if searches else ():
        stretches.append(
            _Stretch(end, int(used[:end].sum()), regression.design.sums(used & (np.arange(len(used)) < end)))
        )
    found = join_blocks(
        map_blocks(
            _fit_block,
            regression.blocks,
            share(regression),
            share(stretches),
            share(strength),
            label="Fitting",
            resumable=True,
        )
    )

    def by_series(name: str, blank: object = np.nan) -> Array:
        values = np.full((len(labels), *found[name].shape[1:]), blank, object if name == "status" else float)
        values[layout.targets] = found[name]
        return values

    entries = (found["edge_weight"], (found["edge_target"], found["edge_column"]))
    weights = sparse.csr_array(entries, shape=(len(labels), len(regression.sums)))
    fixed, status = by_series("fixed_coef"), by_series("status", "not a target")
    dataset = network_dataset(
        weights, fixed[:, 0], status, kernels=layout.terms.kernels, targets=layout.targets
    )
    dataset = dataset.assign_coords(input=np.array(layout.input_names, dtype=object)).assign(
        {name: ("series", by_series(name)) for name in ("penalty", "objective", "n_rows", "dispersion")},
    )
    dataset = dataset.assign(
        input_coef=(("series", "input"), fixed[:, 1:]),
        is_source=("series", layout.sources),
        highest=("series", counts.max(axis=1).toarray()),
        typical=("series", regression.design.past.sum(axis=1) / len(data)),
        recent=(("recent_time", "series"), last_values(data, layout.terms.lags)),
    )
    if model.link == "log":
        dataset["others_range"] = ("series", "limit"), by_series("others_range", [-np.inf, np.inf])
    warn_of_unfitted(labels, status, "no edges were fitted for them")
    _warn_of_fit(dataset, model._bounds, labels)
    return dataset.assign_attrs(from_events=True)


def _fit_block(
    targets: Array, regression: EventRegression, stretches: list[_Stretch], strength: Array
) -> State:
    return join_blocks([_fit_target(target, regression, stretches, strength[target]) for target in targets])


def _fit_target(
    target: int, regression: EventRegression, stretches: list[_Stretch], strength: float
) -> State:
    """Each entry has one row, but for the `edge_*` entries, which list the weights. See `Kept.strength`."""
    model, n_steps = regression.layout.model, np.count_nonzero(regression.used)
    penalty, objective, others = np.nan, np.nan, np.zeros(1)
    if regression.varies(target):
        (problem, steps), factors = regression.problem(target), regression.factors(target)
        start = None
        if model._tunes_penalty:
            spreads = problem.spreads
            factors = np.where(spreads > 0, factors * np.where(spreads > 0, spreads, 1), np.inf)
            if np.isnan(penalty := strength / np.sqrt(n_steps)):
                score, start = _best_score(problem, steps, factors, stretches)
                penalty = score * problem.score_unit / n_steps
        else:
            penalty = 0.1 / np.sqrt(n_steps) if model.penalty == "paper" else float(model.penalty)
        allowed = np.isfinite(factors)
        thresholds = np.where(allowed, n_steps * penalty * np.where(allowed, factors, 0), np.inf)
        fit = solve(problem, thresholds, start, **model._stopping)
        objective = (
            problem.for_fitting.loss(fit) + thresholds[allowed] @ np.abs(fit.coef[allowed])
        ) / n_steps
        is_activity = [False] + [name.startswith("activity") for name in regression.layout.input_names]
        others = problem.predictor(
            EventFit(fit.fixed_coef * is_activity, fit.coef * (regression.source != target))
        )
    else:
        level = max(regression.events(target)[1].sum() / n_steps, LEAST_MEAN)
        fixed_coef = np.zeros(1 + len(regression.layout.input_names))
        fixed_coef[0] = level if model.link == "additive" else np.log(level)
        fit = EventFit(fixed_coef, np.zeros(0), "constant" if level > LEAST_MEAN else "silent")
    columns = np.flatnonzero(fit.coef)
    one = {
        "status": fit.status,
        "fixed_coef": fit.fixed_coef,
        "penalty": penalty,
        "objective": objective,
        "n_rows": n_steps,
        "dispersion": 1.0,
        "others_range": [others.min() - _HEADROOM, others.max() + _HEADROOM],
    }
    edges = {
        "edge_target": np.full(len(columns), target),
        "edge_column": columns,
        "edge_weight": fit.coef[columns],
    }
    return {name: np.array([value]) for name, value in one.items()} | edges


def _best_score(
    problem: EventProblem, steps: Array, factors: Array, stretches: list[_Stretch]
) -> tuple[float, EventFit | None]:
    """The z of `tuning.GRID` with the least held-out loss, and the last fold's fit with it."""
    universal = np.sqrt(2 * np.log(max(np.isfinite(factors).sum(), 2)))
    needed, folds = (problem.counts > 0) | (not problem.additive), []
    for before, after in pairwise(stretches):
        earlier, later = steps < before.end, (steps >= before.end) & (steps < after.end)
        if problem.counts[earlier].any():
            trained = problem.some_rows(needed & earlier, before.sums, before.n_steps)
            tested = problem.some_rows(
                needed & later, after.sums - before.sums, after.n_steps - before.n_steps
            )
            folds.append((trained, tested))
    if not folds:
        return float(universal), None
    search = GridSearch.start(patience=_PATIENCE, margin=tuning._CLEARLY_WORSE_NATS)
    fits, path = [trained.flat() for trained, _ in folds], []
    for step, score in enumerate(tuning.GRID):
        loss = np.log(score / universal) ** 2  # a weak prior, which settles a flat curve
        for index, (trained, tested) in enumerate(folds):
            fits[index] = solve(trained, score * trained.score_unit * factors, fits[index], _ROUGH)
            loss += tested.loss(fits[index])
        path.append(fits[-1])
        if not search.record(step, loss, may_stop=score < universal):
            break
    return float(tuning.GRID[search.best_step[0]]), path[search.best_step[0]]
