"""Edge tests that need no likelihood: regressions of the series, or their ranks, judged by time shifts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from glarp_dask._typing import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.families import FAMILIES
from glarp_dask.models.network.discovery import EdgeOptions, passing_edges
from glarp_dask.models.network.lagged import allowed_columns, load_values, rows_with_history
from glarp_dask.solvers.design import Design
from glarp_dask.solvers.edge_tests import Findings, Questions, examine_edges
from glarp_dask.solvers.problem import RowProblem

_TARGETS_PER_BLOCK = 16


def examine_series(
    data: xr.DataArray, lags: int, options: EdgeOptions, *, ranks: bool, allowed: Any = None
) -> pd.DataFrame:
    """The edges between the series of `data` that pass. `allowed` is a sparse (series, series) table or None.

    With `ranks` the series become normal scores, and a source may also act through its distance from the
    middle, which finds U-shaped effects. Missing values of a source count as its mean.
    """
    assert options.fdr is not None
    values = _normal_scores(load_values(data)) if ranks else load_values(data)
    shapes = [values, np.abs(values)] if ranks else [values]
    features = pd.DataFrame(np.concatenate(shapes).T)
    design = Design((features - features.mean()).fillna(0).to_numpy().T, lags)
    responses = np.where(rows_with_history(data, lags), values, np.nan)[:, lags:]
    n_series, usable = len(values), np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
    term, source = np.divmod(np.arange(design.n_columns), n_series)
    questions = Questions(
        n_series,
        term // len(shapes) * n_series + source,
        lags,
        options.fdr,
        "shifts" if options.method == "auto" else options.method,
        lead_column=True,
    )
    blocks = [(targets, responses[targets]) for targets in cut(n_series, _TARGETS_PER_BLOCK)]
    findings = map_blocks(_examine, blocks, share((design, allowed, usable, questions)), label="Testing")
    kernels = np.repeat(np.eye(lags), len(shapes), axis=0)
    return passing_edges(findings, data["series"].values, kernels, options.fdr)


def _examine(block: tuple[slice, Array], shared: tuple[Design, Any, Array, Questions]) -> Findings:
    (targets, responses), (design, allowed, usable, questions) = block, shared
    columns = allowed_columns(allowed, targets, usable, design.n_columns // len(usable))
    weights = np.where(columns, 1.0, np.inf)
    problem = RowProblem(design, FAMILIES["gaussian"], responses, np.ones(len(responses)), weights=weights)
    return examine_edges(problem, np.arange(len(usable))[targets], questions)


def _normal_scores(values: Array) -> Array:
    table = pd.DataFrame(values.T)
    return special.ndtri((table.rank() / (table.count() + 1)).to_numpy().T)
