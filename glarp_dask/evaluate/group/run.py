"""Testing every edge across subjects."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.engine.blas import one_blas_thread
from glarp_dask.evaluate.group.options import GroupTestOptions
from glarp_dask.evaluate.group.participants import design_of, rows_of
from glarp_dask.evaluate.group.result import GroupTest
from glarp_dask.evaluate.group.weights import cohort_weights
from glarp_dask.solvers.edges.p_values import q_values
from glarp_dask.solvers.stats.permutation import Design, permutation_test, precisions


class _Part(NamedTuple):
    """Edges that have a weight in the same subjects, the `members`."""

    edges: Array
    members: Array
    precision: Array
    design: Design


def group_test(
    fit: Any,
    table: Any = None,
    test: str | None = None,
    covariates: Sequence[str] = (),
    fdr: float = 0.05,
    *,
    output: str | PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The edges that pass a test across subjects: `source, target, effect, lower, upper, p_value, q_value`.

    `fit` is an LDS or GLARP fit with `subjects`, its path, or a list or mapping of fits on the same maps or
    series. `table` is a DataFrame or file with `participant_id`. Its column `test` has two groups, or numbers
    for a slope; without `test`, the group's mean is tested. Fits with several lags add the column `lag`.

    `output` names a store for the tests of all edges, which `load` and `write_report` open. The further
    options are `contrast`, `blocks`, `correction`, `permutations` and `seed`.

    Without `test`, the weights of nodes on themselves have a false discovery rate of their own. `covariates`
    may be numbers, or groups such as sites. `blocks` needs at least six families. With `correction="fwe"`,
    `fdr` and `q_value` are the chance of any false edge, by the largest statistic.

    The table needs `participant_id`, in which `sub-01`, `01` and `1` all match the subject `01`. Subjects
    without a row, or with `n/a` in a column that the test uses, are left out with a warning. Several fits can
    be tested together, as a list or as a mapping from subject to fit. LDS fits must have the same maps, as
    `transform` gives. A GLARP fit without `subjects` reads its training data again.

    **How it works.**

    1. **Weights.** The lasso's weights are shrunken, so each subject's are estimated again by least squares,
       with a level for each run, with any inputs, and without the steps next to a gap. That underestimates a
       node's own weight by about (1 + 3ρ)/T, which would make a group with shorter runs differ. The
       half-sample jackknife removes this bias.
    2. **Statistic.** Subjects count by the inverse of their own variance plus that between subjects. The
       effect is divided by its sandwich error (HC2, summed within families), so the groups may differ in
       variance. The 95% interval is a t interval on that error.
    3. **Permutation.** The tested column is freed of the covariates and permuted; for a mean, its signs
       change. Families of one size change places and signs as wholes. An edge's p-value is its rank among the
       permuted statistics of all edges, so it can be as small as 1 / (permutations × edges), and one true
       edge among thousands can pass.

    **Limits.** The jackknife does not undo what a filter does to a short run, and noise in the measurements
    pulls weights toward zero. An LDS's states are smoothed with each subject's penalised weights, which
    shrink more in a short run. Where few voxels carry a state, a group with much shorter runs keeps slightly
    lower own weights. Run length as a covariate allows for that, if the groups overlap in it.
    """
    result = examine_group(fit, table, GroupTestOptions(test=test, covariates=covariates, fdr=fdr, **options))
    if output is not None:
        result.save(output)
    return result.edges


def examine_group(fit: Any, table: Any, options: GroupTestOptions) -> GroupTest:
    """`group_test`, with all that it stores."""
    with one_blas_thread(), collect_warnings() as notes:
        cohort = cohort_weights(fit)
        rows = rows_of(list(cohort["subject"].values), table, options)
        cohort = _with_weights(cohort.sel(subject=rows.index.to_numpy()))
        rows = rows.loc[cohort["subject"].values]
        design, effect = design_of(rows, options)
        tests, precision = _tests(cohort, design, options)
    subjects = pd.DataFrame(
        {"subject": rows.index, "steps": cohort["steps"].values, "share": precision / precision.sum()}
    )
    if options.test is not None:
        subjects["tested"] = [str(cell) for cell in rows[options.test]]
    return GroupTest(
        tests,
        subjects,
        effect,
        cohort.attrs["nodes"],
        cohort.attrs["caution"],
        options.model_dump(mode="json") | {"data_name": cohort.attrs["data_name"]},
        notes,
    )


def _with_weights(cohort: xr.Dataset) -> xr.Dataset:
    """The subjects who have any weights, in an order that does not depend on how they were given."""
    usable = (cohort["variance"] > 0).any(["lag", "target", "source"]).values
    columns = cohort.sizes["lag"] * cohort.sizes["source"]
    reason = (
        f"too few steps for weights without a penalty, or {cohort.attrs['nodes']} that repeat one another. "
        f"{columns:,} weights for each target need about {2 * columns + 12:,} usable steps"
    )
    if not usable.any():
        raise InputError(
            f"The subjects have {reason}, and the most that a subject has is {int(cohort['steps'].max()):,}. "
            f"Fit fewer {cohort.attrs['nodes']}."
        )
    if not usable.all():
        warn(f"The subjects {name_some(cohort['subject'].values[~usable])} are left out. They have {reason}.")
    return cohort.isel(subject=usable).sortby("subject")


def _tests(cohort: xr.Dataset, design: Design, options: GroupTestOptions) -> tuple[pd.DataFrame, Array]:
    """The table of all tests, and each subject's precision. An edge is tested in the subjects who have it."""
    weights, variances = (
        cohort[name].values.reshape(len(design.tested), -1) for name in ("weight", "variance")
    )
    labels = cohort["weight"].isel(subject=0, drop=True).coords.to_index(["lag", "target", "source"])
    labels = labels.to_frame(index=False)[["source", "target", *["lag"] * (cohort.sizes["lag"] > 1)]]
    # Nearly every node's mean weight on itself is real, and would lower the bar for the other edges.
    apart = (labels["source"] == labels["target"]).to_numpy()
    apart = apart & (options.test is None and options.correction == "fdr")
    known = np.isfinite(weights) & (variances > 0)
    alike: dict[bytes, list[int]] = {}
    for edge in np.flatnonzero(known.any(axis=0)):
        alike.setdefault(known[:, edge].tobytes(), []).append(int(edge))
    parts, precision, skipped = [], np.zeros(len(weights)), 0
    for edges in alike.values():
        members = np.flatnonzero(known[:, edges[0]])
        own, cells = design.of(members), np.ix_(members, np.array(edges))
        if own.freedom < 2:
            skipped += len(edges)
            continue
        trust = precisions(weights[cells], variances[cells], own)
        precision[members] += trust / trust.sum() * len(edges)
        parts.append(_Part(np.array(edges), members, trust, own))
    if not parts:
        raise InputError("No edge has a weight in enough subjects. Leave out the series that many lack.")
    if skipped:
        warn(f"{skipped:,} edges have a weight in too few subjects, and are not tested.")
    tables = []
    for family in (~apart, apart):
        within = [part._replace(edges=part.edges[family[part.edges]]) for part in parts]
        if within := [part for part in within if len(part.edges)]:
            tables.append(_tests_of_family(within, weights, labels, options))
    return pd.concat(tables).sort_values("p_value", kind="stable", ignore_index=True), precision


def _tests_of_family(
    parts: list[_Part], weights: Array, labels: pd.DataFrame, options: GroupTestOptions
) -> pd.DataFrame:
    """The tests of edges whose error rate is controlled together."""
    regressions = [(weights[np.ix_(part.members, part.edges)], part.precision, part.design) for part in parts]
    found = permutation_test(regressions, options.permutations, options.seed)
    table = labels.iloc[np.concatenate([part.edges for part in parts])]
    return table.assign(
        effect=found.effect,
        lower=found.effect - found.margin,
        upper=found.effect + found.margin,
        p_value=found.p_value,
        q_value=q_values(found.p_value, len(table)) if options.correction == "fdr" else found.family_wise,
        error=found.error,
        subjects=np.concatenate([np.full(len(part.edges), len(part.members)) for part in parts]),
    )
