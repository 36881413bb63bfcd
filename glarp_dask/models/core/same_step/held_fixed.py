"""Tests of lagged edges with the links within one step held fixed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.solvers.edges.score_tests import Findings, Questions, examine_edges
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.problem import RowProblem


class HeldLinks(NamedTuple):
    causes: sparse.csr_array
    """(target, source): the series that may act on each within a step."""
    values: Array
    """(series, time), on the scale on which they act."""


def examine_beside_links(
    problem: RowProblem,
    targets: Array,
    questions: Questions,
    filled_share: Design | None,
    controls: Array | None,
    links: HeldLinks | None,
) -> Findings:
    """`examine_edges`, less the edges that only pass through a link.

    An edge must pass with the present values of the target's possible causes held fixed, and also without:
    where such a series is really an effect, or only shares noise, holding it fixed makes edges of its own.
    The larger p-value counts. Steps at which a held series is missing are left out.
    """
    free = examine_edges(problem, targets, questions, filled_share, controls)
    if links is None or not (causes := links.causes[targets]).nnz:
        return free
    n_rows = problem.design.n_rows
    present = np.zeros((len(targets), np.diff(causes.indptr).max(), n_rows))
    for row, sources in enumerate(np.split(causes.indices, causes.indptr[1:-1])):
        present[row, : len(sources)] = links.values[sources, -n_rows:]
    responses = np.where(np.isfinite(present).all(axis=1), problem.responses, np.nan)
    present = present if controls is None else np.concatenate([controls, present], axis=1)
    held = examine_edges(
        replace(problem, responses=responses), targets, questions, filled_share, np.nan_to_num(present)
    ).found
    keys = [
        found["target"] * len(questions.hypothesis) + questions.hypothesis[found["column"]]
        for found in (held, free.found)
    ]
    _, in_held, in_free = np.intersect1d(*keys, return_indices=True)
    both = held[in_held]
    both["p_value"] = np.maximum(both["p_value"], free.found["p_value"][in_free])
    return free._replace(found=both)
