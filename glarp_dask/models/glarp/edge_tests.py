"""Testing a GLARP's edges, by blocks of targets on the workers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.network.discovery import EdgeOptions, passing_edges
from glarp_dask.models.glarp.regression import Regression, Work
from glarp_dask.solvers.edges.score_tests import Findings, Questions, examine_edges


def examine_network(
    work: Work, labels: Array, dispersion: Array, drivers: Array | None, options: EdgeOptions
) -> pd.DataFrame:
    """The edges that pass, net of the inputs and of any hidden `drivers` (factor, row).

    A free lag is an edge of its own. With kernels, a pair's terms are one edge.
    """
    assert options.fdr is not None
    terms, columns = work.layout.terms, np.arange(work.layout.terms.count * len(labels))
    hypothesis = columns if terms.free else columns % len(labels)
    questions = Questions(len(labels), hypothesis, terms.lags, options.fdr, options.method)
    shared = share((np.nan_to_num(dispersion, nan=1.0), drivers, questions))
    findings = map_blocks(_examine, work.blocks, work.regression, shared, label="Testing")
    return passing_edges(findings, labels, terms.kernels, options.fdr)


def _examine(
    block: SeriesBlock, regression: Regression, shared: tuple[Array, Array | None, Questions]
) -> Findings:
    dispersion, drivers, questions = shared
    problem, targets = regression.problem(block)[0], regression.targets(block)
    problem = replace(problem, dispersion=dispersion[targets])
    if drivers is not None:
        inputs = drivers if problem.inputs is None else np.vstack([problem.inputs, drivers])
        responses = np.where(np.isfinite(drivers).all(axis=0), problem.responses, np.nan)
        problem = replace(problem, responses=responses, inputs=np.nan_to_num(inputs))
    return examine_edges(problem, targets, questions, regression.filled_share)
