"""Testing a GLARP's edges, by blocks of targets on the workers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.network.discovery import EdgeOptions, passing_edges
from glarp_dask.models.core.same_step.held_fixed import HeldLinks, examine_beside_links
from glarp_dask.models.glarp.background.block import TargetBlock
from glarp_dask.models.glarp.background.memories import LEVEL, OWN, TOTAL
from glarp_dask.models.glarp.background.predictor import Background
from glarp_dask.models.glarp.curves import N_SMOOTH
from glarp_dask.models.glarp.defaults import few_dominate
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work
from glarp_dask.solvers.edges.score_tests import Findings, Questions

_FITS_IN_A_TEST = 32  # a target's tests refit it for each promising source


def examine_network(
    work: Work,
    labels: Array,
    dispersion: Array,
    drivers: Array | None,
    options: EdgeOptions,
    links: HeldLinks | None,
) -> pd.DataFrame:
    """The edges that pass, net of the inputs and of any hidden `drivers` (factor, row).

    A free lag is an edge of its own. With kernels, a pair's terms are one edge. An edge of a nonlinear
    model has all shapes of its source, and is listed with its linear weight.
    """
    assert options.fdr is not None
    terms, columns = work.layout.terms, np.arange(work.layout.terms.count * len(labels))
    n_series, kernel = len(labels), columns // (terms.n_shapes * len(labels)) * terms.free
    questions = Questions(
        n_series, kernel * n_series + columns % n_series, terms.lags, options.fdr, options.method
    )
    if terms.curves:
        partner = terms.curves.partner_of_columns(len(terms.kernels))
        second = np.where(partner >= 0, kernel * n_series + partner, -1)
        questions = replace(questions, lead_column=True, second_hypothesis=second)
    shared = share((np.nan_to_num(dispersion, nan=1.0), drivers, questions, links))
    blocks = replace(work, effort=_FITS_IN_A_TEST).blocks
    findings = map_blocks(_examine, blocks, work.regression, shared, label="Testing")
    return passing_edges(findings, labels, terms.linear_kernels, options.fdr)


def _examine(
    block: SeriesBlock,
    regression: Regression,
    shared: tuple[Array, Array | None, Questions, HeldLinks | None],
) -> Findings:
    dispersion, drivers, questions, links = shared
    background, targets = regression.layout.background, regression.targets(block)
    found = regression.block(block, targets, background)
    problem = replace(found.bare, dispersion=dispersion[targets])
    if background and background.additive:  # its inputs and exposure are in the level, which is a control
        problem = replace(problem, offset=None, inputs=None)
    if (curves := regression.layout.terms.curves) is not None:  # empty slots for products are no columns
        real = np.r_[np.ones(N_SMOOTH * len(curves.centre), bool), curves.partners.ravel() >= 0]
        real = np.resize(real, problem.design.n_columns)
        problem = replace(problem, weights=np.where(real, np.asarray(problem.weights), np.inf))
    if drivers is not None:
        inputs = drivers if problem.inputs is None else np.vstack([problem.inputs, drivers])
        responses = np.where(np.isfinite(drivers).all(axis=0), problem.responses, np.nan)
        problem = replace(problem, responses=responses, inputs=np.nan_to_num(inputs))
    controls = _controls(found, background) if background else None
    return examine_beside_links(problem, targets, questions, regression.filled_share, controls, links)


def _controls(block: TargetBlock, background: Background) -> Array:
    """(target, control, row): the parts of the background, which each test refits with weights of its own.

    Neighbours are left out, since their effects are edges. So is the total of a few series, which would hide
    theirs.
    """
    parts, columns = block.parts(background), background.columns
    held = [LEVEL] * background.additive + [OWN] * (columns is not None)
    if columns and columns.total_weights is not None:
        shares = columns.total_weights * (columns.unit if columns.scale == "identity" else columns.level)
        held += [TOTAL] * (not few_dominate(shares))
    return np.nan_to_num(np.stack([np.broadcast_to(parts[part], block.known.shape) for part in held], axis=1))
