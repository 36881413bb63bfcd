"""Edge tests that need no likelihood: regressions of the series, or their ranks, judged by time shifts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.families import FAMILIES
from glarp_dask.families.base import varies
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.lags import rows_with_history
from glarp_dask.models.core.network.discovery import EdgeOptions, passing_edges
from glarp_dask.models.core.network.pairs import allowed_columns
from glarp_dask.models.core.same_step.held_fixed import HeldLinks, examine_beside_links
from glarp_dask.models.core.screening import load_values
from glarp_dask.solvers.edges.score_tests import Findings, Questions
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.problem import RowProblem

_TARGETS_PER_BLOCK = 16


def examine_series(
    data: xr.DataArray,
    lags: int,
    options: EdgeOptions,
    *,
    ranks: bool,
    allowed: Any = None,
    noise_share: Array | None = None,
    links: HeldLinks | None = None,
    inputs: Array | None = None,
) -> pd.DataFrame:
    """The edges between the series of `data` that pass. `allowed` is a sparse (series, series) table or None.

    With `ranks` the series become normal scores, and a source may also act through its distance from the
    middle, which finds U-shaped effects. With `noise_share` (series), that much of each one's variance is
    noise around a hidden value, and the edges are between those. A source's gaps are filled from the past.
    Any `inputs` (time, input) are held fixed.
    """
    assert options.fdr is not None
    values = normal_scores(load_values(data)) if ranks else load_values(data)
    filled = Filled.learnt(values, segment_starts(data))
    shapes = [filled.values, np.abs(values)] if ranks and noise_share is None else [filled.values]
    table = pd.DataFrame(np.concatenate(shapes).T)
    design = Design((table - table.mean()).fillna(0).to_numpy().T, lags)
    gaps = sparse.csr_array(np.tile(np.isnan(values), (len(shapes), 1)), dtype=float)
    filled_share = Design(gaps, lags) if gaps.nnz else None
    if noise_share is not None:
        design = _without_noise(design, np.tile(noise_share, lags))
    responses = np.where(rows_with_history(data, lags), values, np.nan)[:, lags:]
    n_series, usable = len(values), varies(values, 1)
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
    held = None if inputs is None or not inputs.size else np.ascontiguousarray(inputs[lags:].T)
    shared = share((design, filled_share, allowed, usable, questions, links, held))
    findings = map_blocks(_examine, blocks, shared, label="Testing")
    kernels = np.repeat(np.eye(lags), len(shapes), axis=0)
    return passing_edges(findings, data["series"].values, kernels, options.fdr)


def _examine(
    block: tuple[slice, Array],
    shared: tuple[Design, Design | None, Any, Array, Questions, HeldLinks | None, Array | None],
) -> Findings:
    (targets, responses), (design, filled_share, allowed, usable, questions, links, inputs) = block, shared
    columns = allowed_columns(allowed, targets, usable, design.n_columns // len(usable))
    weights = np.where(columns, 1.0, np.inf)
    problem = RowProblem(
        design, FAMILIES["gaussian"], responses, np.ones(len(responses)), weights=weights, inputs=inputs
    )
    positions = np.arange(len(usable))[targets]
    return examine_beside_links(problem, positions, questions, filled_share, None, links)


def normal_scores(values: Array) -> Array:
    """(series, time): the standard normal values with the same ranks."""
    table = pd.DataFrame(values.T)
    return special.ndtri((table.rank() / (table.count() + 1)).to_numpy().T)


def _without_noise(design: Design, noise_share: Array) -> Design:
    """Each row's best linear guess of the hidden values, w − w Σ⁻¹ N (regression calibration).

    A noisy control is only partly held fixed, and whatever follows its hidden value would pass as an edge.
    Σ is shrunk towards its diagonal by P / (P + n), so that P may exceed n.
    """
    columns = design.columns(np.arange(design.n_columns))
    columns -= columns.mean(axis=1, keepdims=True)
    spread = np.maximum(columns.std(axis=1, keepdims=True), 1e-300)
    left, sizes, right = np.linalg.svd(columns / spread, full_matrices=False)
    shrinkage = design.n_columns / (design.n_columns + design.n_rows)
    solved = left * sizes / ((1 - shrinkage) * sizes**2 / design.n_rows + shrinkage) @ right
    return Design(np.pad(columns - noise_share[:, None] * spread * solved, ((0, 0), (0, 1))), 1)
