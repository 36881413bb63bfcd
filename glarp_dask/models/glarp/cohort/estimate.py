"""Fitting every subject alone, a task each, and joining what they give."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.screening import UNFITTED
from glarp_dask.models.core.subjects import Subjects
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.glarp.cohort.subjects import subject_blocks, subject_data, subject_rows
from glarp_dask.models.glarp.cohort.unshrunken import has_unshrunken_weights, unshrunken_weights
from glarp_dask.models.glarp.estimation.kept import Kept, is_pooled, strengths
from glarp_dask.models.glarp.fit import GLARPFit

LISTS = ("edge", "link")
"""The dimensions along which a fit lists its graph. A subject's own lists are stored after `subject_`."""
_MOST_COMMON_CELLS = 10_000_000

Alone = Any
"""A `GLARP` without subjects, which cannot be named here, since it imports this module."""


def estimate_cohort(
    alone: Alone, subjects: Subjects, data: xr.DataArray, earlier: Earlier | None = None
) -> xr.Dataset:
    """The network that the subjects have in common, and each one's own. `alone` is the model for one."""
    rows, n_series = subject_rows(data, subjects), data.sizes["series"]
    columns = alone._lags * n_series
    # With allowed edges, few columns may be left to each target.
    testable = has_unshrunken_weights(alone) and (
        max(map(len, rows.values())) > 2 * columns
        or alone.allowed_edges is not None
        or alone.max_distance is not None
    )
    if testable:
        require_memory(
            16 * len(rows) * n_series * columns, "Every subject's weights", "Fit fewer series or lags."
        )
    common = alone._estimate(_sample(data, list(rows.values())), kept=Kept.of(earlier) if earlier else None)
    kept = _kept_by_subject(earlier) if earlier else {}
    tasks = [
        (block, kept.get(str(name))) for name, block in zip(rows, subject_blocks(data, rows), strict=True)
    ]
    results = map_blocks(_fit_subject, tasks, share(alone), testable, label="Subjects", resumable=True)
    names, errors = np.array(list(rows), object), np.array([str(result["error"]) for result in results])
    if (failed := errors != "").all():
        raise InputError(f"No subject can be fitted alone. For {names[0]!r}: {errors[0]}")
    if failed.any():
        warn(
            f"The subjects {name_some(names[failed])} cannot be fitted, and are left out. {errors[failed][0]}"
        )
    results, names = [results[number] for number in np.flatnonzero(~failed)], names[~failed]
    _warn_of_status(np.array([result["status"] for result in results], object), names)
    return common.assign(_joined(results)).assign_coords(subject=names)


def _sample(data: xr.DataArray, rows: list[Array]) -> xr.DataArray:
    """Evenly spaced subjects, as many as one worker holds with ease. Forecasts need the last run's."""
    if (stride := -(-data.size // _MOST_COMMON_CELLS)) == 1:
        return data
    by_end = sorted(rows, key=lambda own: -own[-1])
    return data[np.sort(np.concatenate(by_end[::stride]))]


def _kept_by_subject(earlier: Earlier) -> dict[str, Kept]:
    """A subject that is not among them is tuned."""
    stored = earlier.stored
    if "subject_strength" not in stored:
        return {}
    settings = map(Kept, earlier.by_series("subject_strength"), stored["subject_pooled"].values.tolist())
    return dict(zip(map(str, stored["subject"].values), settings, strict=True))


def _fit_subject(task: tuple[Any, Kept | None], model: Alone, testable: bool) -> State:
    data = subject_data(task[0])
    with collect_warnings(quiet=True):  # a thousand subjects would say the same, so their status is summed up
        try:
            stored = model._estimate(data, kept=task[1])
            if model.same_step:
                stored = stored.assign(GLARPFit._of(model, stored, data)._same_step_variables(data))
        except InputError as error:
            return {"error": str(error)}
        result: State = {"error": "", "status": stored["status"].values.astype(str), "steps": 0}
        result |= {"strength": strengths(stored), "pooled": is_pooled(stored)}
        if testable:
            weights, variances, result["steps"] = unshrunken_weights(model, data)
            result["unshrunken"] = np.array([weights, variances])
    lists = (name for name in stored.data_vars if stored[name].dims in [(kind,) for kind in LISTS])
    return result | {str(name): stored[name].values for name in lists}


def _joined(results: list[State]) -> dict[str, Any]:
    variables: dict[str, Any] = {"subject_steps": ("subject", [int(result["steps"]) for result in results])}
    variables["subject_strength"] = (
        ("subject", "series"),
        np.array([result["strength"] for result in results]),
    )
    variables["subject_pooled"] = "subject", [bool(result["pooled"]) for result in results]
    for name in results[0]:
        if (kind := name.partition("_")[0]) in LISTS:
            parts = [result[name] for result in results]
            variables[f"subject_{name}"] = (f"subject_{kind}", np.concatenate(parts))
            variables[f"subject_{kind}s"] = ("subject", list(map(len, parts)))
    if "unshrunken" in results[0]:
        for place, name in enumerate(("unshrunken_weight", "unshrunken_variance")):
            stacked = np.array([result["unshrunken"][place] for result in results])
            variables[name] = (("subject", "series", "lagged_source"), stacked)
    return variables


def _warn_of_status(status: Array, names: Array) -> None:
    """`status` is (subject, series)."""
    for reason in sorted(set(status.ravel()) - {"converged", "not a target"}):
        marked = status == reason
        if reason in UNFITTED and marked[:, marked.any(axis=0)].all():  # the common fit has said so
            continue
        outcome = "have no edges" if reason in UNFITTED else "did not converge"
        warn(
            f"In the subjects {name_some(names[marked.any(axis=1)])}, up to {marked.sum(axis=1).max():,} "
            f"series {outcome} ({reason})."
        )
