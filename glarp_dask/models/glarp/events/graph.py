"""The scores and the tested edges of a fit that took the event path."""

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.network.discovery import EdgeOptions, passing_edges
from glarp_dask.models.glarp.defaults import few_dominate
from glarp_dask.models.glarp.events.regression import EventRegression, in_blocks
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.edges.evidence import event_shares
from glarp_dask.solvers.edges.score_tests import FOUND, Findings
from glarp_dask.solvers.events.attribution import expected_causes
from glarp_dask.solvers.events.score_tests import ColumnTests, examine_columns, scores_net_of_activity


def evidence_from_events(model: GLARPOptions, data: xr.DataArray) -> Array:
    """What `event_evidence` gives for a log of people, and else what `pair_evidence` does.

    People answer each other, so a pair's credit is here the sum over both directions.
    """
    regression = EventRegression.of(model, data)
    shared, function = share(regression), _mean_scores if model.people else _pair_evidence
    found = np.concatenate(map_blocks(function, regression.blocks, shared, label="Scoring"))
    if not model.people:
        return found
    credit = np.concatenate(map_blocks(_credit, in_blocks(np.arange(found.shape[1])), shared))
    return np.stack([found, (credit + credit.T)[regression.layout.targets]], axis=-1)


def causes_from_events(model: GLARPOptions, data: xr.DataArray) -> Array:
    """(target, source): how many of the target's events each source is expected to have caused."""
    regression = EventRegression.of(model, data)
    return np.concatenate(map_blocks(_causes, regression.blocks, share(regression), label="Scoring"))


def examine_events(model: GLARPOptions, data: xr.DataArray, options: EdgeOptions) -> pd.DataFrame:
    """The edges that pass. A free lag is an edge of its own. With kernels, a pair's terms are one edge."""
    assert options.fdr is not None
    regression = EventRegression.of(model, data)
    blocks = map_blocks(_examine, regression.blocks, share(regression), options, label="Testing")
    findings = [each for block in blocks for each in block]
    return passing_edges(findings, data["series"].values, model._terms.kernels, options.fdr)


def _tests(target: int, regression: EventRegression) -> ColumnTests:
    """Each field is (term, source)."""
    model, shape = regression.layout.model, (regression.layout.terms.count, regression.counts.shape[0])
    if not regression.varies(target):
        return ColumnTests(*np.full((4, *shape), np.nan))
    hold_total = model.link == "additive" and not few_dominate(np.diff(regression.counts.indptr))
    allowed = np.isfinite(regression.factors(target))
    tests = examine_columns(regression.problem(target)[0], allowed, regression.source, target, hold_total)
    return ColumnTests(*(values.reshape(shape) for values in tests))


def _sign(model: GLARPOptions) -> int:
    """The sign that `bounds` give to all effects, or 0. Tests find inhibition under the additive link too."""
    low, high = model.bounds or (None, None)
    return 1 if low == 0 else -1 if high == 0 else 0


def _pair_evidence(targets: Array, regression: EventRegression) -> Array:
    sign, rows = _sign(regression.layout.model), []
    for target in targets:
        z = _tests(target, regression).normal_scores()
        with np.errstate(invalid="ignore"):
            rows.append(np.nan_to_num(np.logaddexp(0, sign * z) if sign else np.abs(z)).max(axis=0))
    return np.array(rows)


def _mean_scores(targets: Array, regression: EventRegression) -> Array:
    z = np.full((len(targets), len(regression.sums)), np.nan)
    for row, target in enumerate(targets):
        if regression.varies(target):
            scores = scores_net_of_activity(regression.problem(target)[0], regression.source, target)
            z[row] = np.where(np.isfinite(regression.factors(target)), scores, np.nan)
    z = regression.by_pair(z)
    return np.where(np.isfinite(z).any(axis=1), np.nan_to_num(z).mean(axis=1), np.nan)


def _credit(targets: Array, regression: EventRegression) -> Array:
    usual = regression.sums.sum() / np.count_nonzero(regression.used)
    designs = (regression.design.at(regression.events(target)[0]) for target in targets)
    credit = [event_shares(design.sum(axis=1), usual) @ design for design in designs]
    return regression.by_pair(np.array(credit)).sum(axis=1)


def _causes(targets: Array, regression: EventRegression) -> Array:
    caused, n_steps = np.zeros((len(targets), len(regression.sums))), int(np.count_nonzero(regression.used))
    for row, target in enumerate(targets):
        (steps, counts), allowed = regression.events(target), np.isfinite(regression.factors(target))
        if regression.varies(target):
            design = regression.design.at(steps)[:, allowed]
            caused[row, allowed] = expected_causes(design, counts, regression.sums[allowed], n_steps)
    return regression.by_pair(caused).sum(axis=1)


def _examine(targets: Array, regression: EventRegression, options: EdgeOptions) -> list[Findings]:
    sign, n_series, findings = _sign(regression.layout.model), regression.counts.shape[0], []
    for target in targets:
        tests = _tests(target, regression)
        tails = tests.tails(normal=options.method == "normal")
        p_values = np.where(sign * tests.z < 0, 1.0, tails * (1 if sign else 2))
        # A row for each of an edge's terms, and a column for each edge.
        p_values = p_values.reshape(1, -1) if regression.layout.terms.free else p_values
        n_terms, edge = np.isfinite(p_values).sum(axis=0), np.arange(p_values.shape[1])
        # Very strong edges have p = 0 for several terms, so the clearest is told by its z.
        size = np.nan_to_num(sign * tests.z if sign else np.abs(tests.z), nan=-np.inf)
        columns = size.reshape(p_values.shape).argmax(axis=0) * len(edge) + edge
        p_value = n_terms * p_values.ravel()[columns]
        keep, own = p_value <= options.fdr, edge % n_series == target
        found = np.zeros(keep.sum(), FOUND)
        found["target"], found["column"], found["p_value"] = target, columns[keep], p_value[keep]
        found["weight"], found["error"] = (
            each.ravel()[columns[keep]] for each in (tests.weight, tests.error)
        )
        findings.append(Findings(found, *(int(np.count_nonzero(n_terms[each])) for each in (~own, own))))
    return findings
