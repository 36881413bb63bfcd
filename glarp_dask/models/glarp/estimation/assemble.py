"""The coordinator's part: join the blocks' results, and tell the user what needs a look."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.preparation import rows_lost
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.checkpoints import State
from glarp_dask.models.core.folds import fold_ends
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import UNFITTED, unfitted_status, warn_of_unfitted
from glarp_dask.models.glarp.background.predictor import last_memories, memory_variables, stored_background
from glarp_dask.models.glarp.background.shared_weights import SharedWeights
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.estimation.gaps import recent_values, with_gap_model
from glarp_dask.models.glarp.estimation.kept import panel_variables
from glarp_dask.models.glarp.estimation.others import with_others_range
from glarp_dask.models.glarp.estimation.screening import warn_of_duplicates
from glarp_dask.models.glarp.estimation.work import Work

_DIMENSIONS = {
    "input_coef": ("input",),
    "tuning_loss": ("fold", "tuning_penalty"),
    "held_out_error": ("forecaster",),
    "memory_coef": ("memory_column",),
    "memory_input_coef": ("memory_part", "input"),
}


def check_rows(work: Work) -> None:
    """Refuse, before any fitting, data that are too short for the lags or the folds."""
    layout = work.layout
    if not layout.has_history.any():
        raise InputError(f"No segment is longer than the {layout.terms.lags:,} lags. Use fewer lags.")
    if layout.model.penalty == "cv":
        fold_ends(layout.has_history, layout.model._folds)


def assemble(work: Work, results: Sequence[State], data: xr.DataArray) -> xr.Dataset:
    """The dataset of a GLARP fit, from one result of `estimate.fit_block` for each block."""
    layout, found, n_series = work.layout, work.survey, data.sizes["series"]
    tops = np.cumsum([0, *(len(result["status"]) for result in results)])
    rows = np.concatenate([result["edge_row"] + top for result, top in zip(results, tops, strict=False)])
    joined = join_blocks(results)
    entries = (joined["edge_weight"], (layout.targets[rows], joined["edge_column"]))
    weights = sparse.csr_array(entries, shape=(n_series, layout.terms.count * n_series))
    shared = layout.pooling.whole if layout.pooling else None
    if shared and shared.columns:
        weights = weights + _add_shared_weights(joined, work, shared)

    def by_series(name: str, blank: object = np.nan) -> Array:
        values = np.full(
            (n_series, *joined[name].shape[1:]), blank, dtype=object if name == "status" else float
        )
        values[layout.targets] = joined[name]
        return values

    intercept = by_series("intercept") + layout.model._known_intercepts(n_series)
    joined["status"] = np.where(layout.set_aside[layout.targets], "too few values", joined["status"])
    status = by_series("status", "not a target")
    dataset = network_dataset(
        weights, intercept, status, kernels=layout.terms.linear_kernels, targets=layout.targets
    )
    others = (name for name in joined if name not in dataset and not name.startswith("edge_"))
    dataset = (
        dataset.assign_coords(input=np.array(layout.input_names, dtype=object))
        .assign({name: (("series", *_DIMENSIONS.get(name, ())), by_series(name)) for name in others})
        .assign(
            is_source=("series", layout.sources),
            highest=("series", found.values.highest),
            typical=("series", found.mean),
            recent=(("recent_time", "series"), recent_values(data, layout.terms.lags, layout.model.gaps)),
        )
    )
    if "tuning_loss" in dataset:
        dataset = dataset.assign_coords(tuning_penalty=tuning.GRID)
    if common := layout.common_penalty:
        dataset["tuning_loss"].values[common.series] = common.losses
        dataset["held_out_error"].values[common.series] = common.squared_errors
        dataset = dataset.assign_attrs(common_score=common.score)
    if layout.terms.transform == "identity" and not layout.model._family.discrete:
        spread = ("series", np.where(found.varies, found.spread, 1.0))
        dataset = dataset.assign(source_scale=spread, target_scale=spread)
    _warn_of_data(work, joined, data)
    _warn_of_fit(dataset, layout.model._bounds, data.indexes["series"])
    dataset = with_gap_model(dataset, work, weights)
    if layout.terms.curves:
        dataset = dataset.assign(layout.terms.curves.variables)
    if shared and shared.columns:
        memory, names = last_memories(layout.model, dataset, data), [name for _, name in shared.columns.names]
        dataset = dataset.assign(memory_variables(shared.columns)).assign(
            last_memory=(("memory", "series"), memory.values[..., 0]), memory_age=memory.age
        )
        dataset = dataset.assign_coords(memory_column=np.array(names, dtype=object))
    if layout.pooling and layout.pooling.sampled is not None:
        dataset = dataset.assign(panel_variables(layout.pooling.whole.fit, layout.pooling.sampled))
    return with_others_range(dataset, work, stored_background(layout.model, dataset), weights)


def _add_shared_weights(joined: State, work: Work, shared: SharedWeights) -> sparse.csr_array:
    """Add the panel's weights to the targets' own in `joined`, and give those that are edges.

    The shared weight of the last value is one on lag 1, so `coef` shows it wherever that is all that it is.
    """
    layout, targets, n_series = work.layout, work.layout.targets, len(work.layout.sources)
    assert shared.columns is not None
    if not shared.additive:  # an additive fit has put its background together itself
        for name, values in shared.background(targets).record(targets).items():
            joined[name] = joined.get(name, 0) + values
    low, high = layout.model._bounds
    plain = (
        layout.terms.transform == "identity" and not layout.input_names if shared.additive else low == -np.inf
    )
    is_edge = (layout.own_lag_allowed & layout.sources)[targets] & (
        plain and layout.terms.free and high == np.inf
    )
    own = np.where(is_edge, joined["memory_coef"][:, 0], 0)
    joined["memory_coef"][is_edge | ~layout.sources[targets], 0] = 0
    if not shared.additive:
        joined["intercept"] -= own * layout.terms.phi(shared.columns.level[targets])
    return sparse.csr_array((own, (targets, targets)), shape=(n_series, layout.terms.count * n_series))


def _warn_of_data(work: Work, joined: State, data: xr.DataArray) -> None:
    labels, layout, found = data.indexes["series"], work.layout, work.survey
    n_observed = found.values.n_observed
    gappy = np.flatnonzero((n_observed > 0) & (n_observed < len(data)) & ~layout.set_aside)
    worst = name_some(labels[gappy[np.argsort(n_observed[gappy], kind="stable")]], 3)
    drops_gaps = bool(worst) and layout.model.gaps == "drop"
    where = f"Most are missing from {worst}." if drops_gaps else "They are in the inputs or the exposure."
    if (joined["n_rows"] < 2).all():
        advice = "Drop those series, or use gaps='fill'." if drops_gaps else "Give those values."
        raise InputError(
            f"No rows are left once those that need a missing value are dropped. {where} {advice}"
        )
    if drops_gaps:
        dropped = layout.has_history.sum() - joined["n_rows"]
    else:
        dropped = (layout.has_history & ~layout.has_covariates(layout.targets)).sum(axis=1)
    dropped = np.broadcast_to(dropped, len(layout.targets))[
        ((n_observed > 0) & ~layout.set_aside)[layout.targets]
    ]
    # The rows that differencing uses up are no gaps in the user's data.
    n_complete = len(data) - rows_lost(layout.model.prepare) * segment_starts(data).sum()
    if worst and not drops_gaps and n_observed[gappy].min() < n_complete:
        share = 1 - n_observed[gappy].mean() / len(data)
        warn(
            f"{share:.1%} of the values of {len(gappy):,} series are missing, most of them in {worst}. "
            "Where they act as sources, they were filled in."
        )
    if dropped.any():
        count = f"{dropped.min():,} to " * bool(dropped.min() < dropped.max()) + f"{dropped.max():,}"
        warn(
            f"Dropped {count} of the {layout.has_history.sum():,} rows of each series, which need missing "
            f"values. {where}"
        )
    flat = np.where(layout.set_aside, "too few values", unfitted_status(n_observed, found.varies))
    flat[layout.targets] = joined["status"]
    warn_of_unfitted(labels, flat, "no edges were fitted for them")
    warn_of_duplicates(found, labels)


def _warn_of_fit(dataset: xr.Dataset, bounds: tuple[float, float], labels: pd.Index) -> None:
    names, status = np.asarray(labels), dataset["status"].values
    target, source, weight = (dataset[f"edge_{name}"].values for name in ("target", "source", "weight"))

    def pairs(edges: Array) -> str:
        ends = list(dict.fromkeys(zip(names[source[edges]], names[target[edges]], strict=True)))
        shown = ", ".join(f"{str(start)!r} → {str(end)!r}" for start, end in ends[:5])
        return shown + (f" and {len(ends) - 5:,} more" if len(ends) > 5 else "")

    for reason in sorted(set(status) - {"converged", "not a target", *UNFITTED}):
        stopped = np.flatnonzero(status == reason)
        advice = "See `status`."
        if reason == "separation":
            into = [np.flatnonzero(target == series) for series in stopped]
            largest = np.array([edges[np.abs(weight[edges]).argmax()] for edges in into if len(edges)], int)
            advice = (
                f"The past predicts some values perfectly, so weights grow without end: {pairs(largest)}. "
                "Give a penalty above 0 or bounds, or leave out an input that does it."
            )
        if reason == "inputs diverge":
            advice = (
                "A season or an input tells the few steps with events from all others, so its weights grow "
                "without end. Use pool=True, or leave it out."
            )
        warn(f"The fit of {name_some(names[stopped])} did not converge ({reason}). {advice}")
    if len(at_bound := np.flatnonzero(np.isin(weight, bounds))):
        warn(f"These weights have reached a bound: {pairs(at_bound)}.")
