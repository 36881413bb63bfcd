"""`Fit.update`."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask.engine.blas import one_blas_thread
from glarp_dask.models.core.fitted import Fitted
from glarp_dask.models.core.update.changes import Changes
from glarp_dask.models.core.update.drift import SinceTuning, fared
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.core.update.edges import changed_edges
from glarp_dask.models.core.update.record import (
    as_the_fit_saw,
    dropped_series,
    last_time,
    longer_record,
    revisions,
)

AnyFit = TypeVar("AnyFit", bound=Fitted[Any])


def update(fit: AnyFit, data: Any, tables: dict[str, Any]) -> AnyFit:
    """`tables` are the options that have a row for each step, for the longer record."""
    with one_blas_thread(), collect_warnings() as notes:
        series = longer_record(fit, data)
        fit = _with_tables(fit, tables)
        earlier = Earlier(fit, series.indexes["series"], len(series))
        result = refit(fit, series)

        n_new = int((series.indexes["time"] > last_time(fit)).sum())
        scores, revised = fared(fit, as_the_fit_saw(fit, series), n_new), revisions(fit, series)
        added = tuple(earlier.labels[earlier.positions < 0].astype(str))
        since = SinceTuning.stored_in(fit._dataset).after(scores, len(added), revised)
        if retune := "; ".join(since.reasons_to_retune(*series.shape)):
            warn(f"The settings should be tuned afresh, with `fit`: {retune}.")
        edges, n_edges = changed_edges(earlier, result)
    ours, of_last_value, covered = scores.sum(axis=0)
    changes = Changes(
        updates=since.updates,
        new_steps=n_new,
        revised_cells=revised.cells,
        compared_steps=revised.steps,
        new_series=added,
        dropped_series=tuple(dropped_series(fit, series)),
        earlier_edges=n_edges,
        relative_rmse=float(np.sqrt(ours / of_last_value)) if of_last_value else None,
        coverage=float(covered / len(scores)) if len(scores) else None,
        retune=retune,
        edges=edges,
    )
    stored = since.store(changes.store(result._dataset))
    return replace(
        result, _dataset=stored.assign_attrs(warnings=list(dict.fromkeys([*result.warnings, *notes])))
    )


def refit(fit: AnyFit, series: xr.DataArray) -> AnyFit:
    """The fit to `series` at the settings of `fit`, without an account of the changes."""
    return fit.model._fit_as(type(fit), series, Earlier(fit, series.indexes["series"], len(series)))


def _with_tables(fit: AnyFit, tables: dict[str, Any]) -> AnyFit:
    given = {name: table for name, table in tables.items() if table is not None}
    for name in given:
        if getattr(fit.model, name, None) is None:
            raise InputError(f"The fit was made without `{name}`, which an update cannot add. Fit afresh.")
    return replace(fit, model=fit.model._replace(**given)) if given else fit
