"""From the tests of blocks of targets to the table of edges that pass."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import special

from glarp_dask._core.errors import InputError
from glarp_dask._core.options import Options
from glarp_dask._core.types import Array

if TYPE_CHECKING:
    from glarp_dask.solvers.edges.score_tests import Findings

USUAL_FDR = 0.05
"""The false discovery rate of summaries, reports and `Auto`."""

_INTERVAL = 0.95


class EdgeOptions(Options):
    fdr: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="Test every pair, and list those that pass at this false discovery rate, such as 0.1.",
    )
    method: Literal["auto", "normal", "shifts"] = Field(
        default="auto",
        description="Where p-values come from: the normal approximation, or time shifts. "
        "auto takes shifts for rare events, and for models other than the GLARPs.",
    )


def edge_options(fdr: float | None, method: str) -> EdgeOptions:
    if fdr is None and method != "auto":
        raise InputError("`method` says how edges are tested, so it needs `fdr` too, such as 0.1.")
    return EdgeOptions(fdr=fdr, method=method)


def passing_edges(findings: Sequence["Findings"], labels: Array, kernels: Array, fdr: float) -> pd.DataFrame:
    """The edges that pass Benjamini and Hochberg's procedure, clearest first.

    `findings` holds each block's `Findings`. Term k is listed at the peak of `kernels[k]`. A series' own lags
    are a family of their own: nearly all are real, and would lower the bar for the rest.
    """
    from glarp_dask.solvers.edges.p_values import q_values
    from glarp_dask.solvers.edges.score_tests import FEWEST_ROWS

    n_between, n_own = sum(block.n_between for block in findings), sum(block.n_own for block in findings)
    if not n_between + n_own:
        raise InputError(
            f"No edge can be tested: a target needs {FEWEST_ROWS} usable steps that are not all equal."
        )
    found = np.concatenate([block.found for block in findings])
    term, source = np.divmod(found["column"], len(labels))
    own, q = source == found["target"], np.ones(len(found))
    for family, n_tests in ((own, n_own), (~own, n_between)):
        q[family] = q_values(found["p_value"][family], n_tests)
    peak = np.abs(kernels).argmax(axis=1)[term]
    weight = found["weight"] * kernels[term, peak]
    margin = special.ndtri((1 + _INTERVAL) / 2) * found["error"] * np.abs(kernels[term, peak])
    names = pd.Index(labels)
    table = pd.DataFrame(
        {
            "source": names[source],
            "target": names[found["target"]],
            "lag": peak + 1,
            "weight": weight,
            "lower": weight - margin,
            "upper": weight + margin,
            "p_value": found["p_value"],
            "q_value": q,
        }
    )
    order = np.lexsort((-np.abs(weight), found["p_value"]))
    return table.iloc[order[q[order] <= fdr]].reset_index(drop=True)
