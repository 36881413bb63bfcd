"""How well the edges and maps of a fit repeat between two halves of its data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.regressors import with_regressors
from glarp_dask.data.series import segment_starts
from glarp_dask.evaluate.distances import match_columns
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.subjects import subjects_of
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.models.lds.graph.state_regression import runs_by_subject, state_pairs
from glarp_dask.models.lds.tuning import PENALTIES
from glarp_dask.solvers.edges.unshrunken import SPARE_ROWS

MOST_REFITTED_SUBJECTS = 20

Half = list[list[slice]]
"""The frames of each subject in a half."""


def split_half(fit: Fit, *, maps: bool = False, data: Any = None) -> pd.DataFrame:
    """The `correlation` of each `part` of an LDS or network fit between two `halves` of its data.

    The halves are alternate subjects, or for one subject alternate runs, or else the first and last frames.
    The parts `edges` (the weights between states), `directions` (each weight less its reverse) and, for a fit
    with `same_step`, `same-step links` (partial correlations of the errors) are estimated from the stored
    states without a penalty, and are NaN where there are too few states or frames. With `maps`, up to 20
    subjects of each half are fitted again, and each map gets a row. That needs the training data, or takes
    them as `data`.

    A network is fitted again to each half, for the parts `edges` and `directions` summed over lags.

    Without refitting, both halves of an LDS share the maps of the whole fit. The rows of refitted maps are
    called `map 0`, `map 1` and so on.
    """
    if isinstance(fit, LDSFit):
        kind, rows = _of_lds(fit, maps, data)
    elif not isinstance(fit, NetworkFit):
        raise InputError(
            "Only an LDS fit or a single network can be split in halves. Compare other fits with `compare`."
        )
    elif maps:
        raise InputError("A network has no maps. Leave out `maps` (--maps).")
    else:
        kind, rows = _of_network(fit, fit._original_data(data))
    return pd.DataFrame({"part": list(rows), "correlation": list(rows.values()), "halves": kind})


def _of_network(fit: NetworkFit, data: xr.DataArray) -> tuple[str, dict[str, float]]:
    """The other half is made missing and not cut out, so that inputs and exposures keep their rows."""
    require_memory(64 * data.shape[1] ** 2, "Comparing all weights of the halves", "Use fewer series.")
    run = segment_starts(data).cumsum() - 1
    subject = subjects_of(data, getattr(fit.model, "subjects", None))[0][run]
    kind, in_first = "frames", 2 * np.arange(len(run)) < len(run)
    if run[-1]:
        kind, in_first = ("subjects", subject % 2 == 0) if subject.any() else ("runs", run % 2 == 0)
    parts = []
    for half in (in_first, ~in_first):
        weights = _fit_half(fit.model, data.where(xr.DataArray(half, dims="time"))).coef.sum("lag")
        weights = weights.mean("subject") if "subject" in weights.dims else weights
        parts.append(_between(weights.reindex(target=weights["source"].values).values))
    return kind, _correlations(*parts)


def _of_lds(fit: LDSFit, maps: bool, data: Any) -> tuple[str, dict[str, float]]:
    kind, halves = _halves(fit._dataset)
    rows = _correlations(*(_graph(fit._dataset, half) for half in halves))
    if not fit.model.same_step:
        # The errors are then uncorrelated over the whole, so one half's links would mirror the other's.
        del rows["same-step links"]
    if maps:
        rows |= {f"map {state}": value for state, value in enumerate(_maps(fit, halves, data))}
    return kind, rows


def _halves(stored: xr.Dataset) -> tuple[str, list[Half]]:
    if len(subjects := [runs for runs in runs_by_subject(stored) if runs]) > 1:
        return "subjects", [subjects[0::2], subjects[1::2]]
    if len(runs := subjects[0]) > 1:
        return "runs", [[runs[0::2]], [runs[1::2]]]
    n_frames = stored.sizes["time"]
    observed = np.flatnonzero(stored["observed"]) if "observed" in stored else np.arange(n_frames)
    middle = int(np.median(observed)) + 1
    return "frames", [[[slice(0, middle)]], [[slice(middle, n_frames)]]]


def _graph(stored: xr.Dataset, half: Half) -> dict[str, Array]:
    """Each part as a vector, averaged over the subjects who have frames enough."""
    size = stored.sizes["state"]
    sums, count = np.zeros((2, size, size)), 0
    for runs in half:
        design, responses = state_pairs(stored, runs).centred()
        if len(design) < design.shape[1] + len(runs) + size + SPARE_ROWS:
            continue
        weights = np.linalg.pinv(design.T @ design, hermitian=True) @ (design.T @ responses)
        errors = responses - design @ weights
        precision = np.linalg.pinv(errors.T @ errors, hermitian=True)
        scale = np.sqrt(np.maximum(precision.diagonal(), 1e-300))
        sums += weights[:size].T, -precision / scale / scale[:, None]
        count += 1
    transition, links = sums / (count or np.nan)
    return _between(transition) | {"same-step links": links[np.triu_indices(size, 1)]}


def _between(weights: Array) -> dict[str, Array]:
    between = ~np.eye(len(weights), dtype=bool)
    return {"edges": weights[between], "directions": (weights - weights.T)[between]}


def _correlations(first: dict[str, Array], second: dict[str, Array]) -> dict[str, float]:
    return {name: _correlation(first[name], second[name]) for name in first}


def _correlation(first: Array, second: Array) -> float:
    known = np.isfinite(first + second)
    first, second = first[known], second[known]
    usable = len(first) > 2 and all(np.ptp(values) > 0 for values in (first, second))
    return float(np.corrcoef(first, second)[0, 1]) if usable else np.nan


def _maps(fit: LDSFit, halves: list[Half], given: Any) -> Array:
    """(state): the correlation of the two halves' maps that are paired with each of the fit's."""
    data, stored = fit._original_data(given), fit._dataset
    if data.sizes["time"] != stored.sizes["time"]:
        raise InputError(
            f"The fit has {stored.sizes['time']:,} frames, but the data have {data.sizes['time']:,}. Give "
            "just the runs that were fitted as `data` (--data)."
        )
    if "input_values" in stored:  # as regressors, the inputs are cut along with the frames
        data = with_regressors(data, pd.DataFrame(stored["input_values"].to_pandas()))
    refits = [_refit(fit, data, half) for half in halves]
    usable = np.all([each.noise_variance.values > 0 for each in (fit, *refits)], axis=0)
    spread = np.sqrt(stored["series_variance"].values[usable, None])
    own, *others = (each.loadings.values[usable] / spread for each in (fit, *refits))
    first, second = (maps[:, match_columns(own, maps)[1]] for maps in others)
    return np.abs([_correlation(*pair) for pair in zip(first.T, second.T, strict=True)])


def _refit(fit: LDSFit, data: xr.DataArray, half: Half) -> LDSFit:
    """The maps of one half at the fit's own settings, from a start that knows nothing of the other half."""
    chosen = np.unique(np.linspace(0, len(half) - 1, MOST_REFITTED_SUBJECTS).round().astype(int))
    runs = sorted((run.start, run.stop, str(subject)) for subject in chosen for run in half[subject])
    stored = fit._dataset
    model = fit.model._replace(
        n_states=stored.sizes["state"],
        subjects=[subject for *_, subject in runs] if len(chosen) > 1 else None,
        noise_memory=False,
        inputs=None,
        maps=None,
        **{name: float(stored[name]) for name in PENALTIES if name in stored},
    )
    frames = np.concatenate([np.arange(start, stop) for start, stop, _ in runs])
    return _fit_half(model, data.isel(time=frames))


def _fit_half(model: Any, data: xr.DataArray) -> Any:
    try:
        with collect_warnings(quiet=True):
            refit = model.fit(data)
    except InputError as error:
        raise InputError(
            f"Half of the data cannot be fitted, so there is nothing to compare. {error}"
        ) from None
    if (refit.status == "iteration cap").any():
        warn("The fit to a half of the data had not converged, so results may repeat better than is shown.")
    return refit
