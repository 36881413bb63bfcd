"""One pass over the data before a GLARP is fitted: invalid values, the sources' moments, and duplicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.families.base import Family
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import SeriesSummary, fewest_values
from glarp_dask.models.glarp.terms import Terms
from glarp_dask.solvers.statespace.gap_filter import autocorrelation

_PROBES = 3


@dataclass(frozen=True)
class SourceSummary:
    """`values` describes x, and the other fields (series) describe φ(x)."""

    values: SeriesSummary
    n_nonzero: Array
    mean: Array
    spread: Array
    autocorrelation: Array
    sketch: Array
    """(series, probe): random projections of the standardised series, which duplicates share."""

    @property
    def varies(self) -> Array:
        return self.spread > 0

    def too_few(self, n_steps: int) -> Array:
        """(series): whether gaps have left it some values, but too few to fit or to learn anything from."""
        return (self.values.n_observed > 0) & (self.values.n_observed < fewest_values(n_steps))


def survey(
    data: xr.DataArray, blocks: list[Any], family: Family, trials: int | None, terms: Terms
) -> SourceSummary:
    """Look at every series, and refuse values that the family or the transform cannot take."""
    found = join_blocks(map_blocks(_survey_block, blocks, family, trials or 1, terms, label="Checking"))
    for column in np.flatnonzero(found.values.first_invalid >= 0)[:1]:
        expected = (
            f"the {family.name} family takes {family.support}. Correct the data or choose another family"
        )
        if family.supports(float(data[found.values.first_invalid[column], column]), trials or 1):
            expected = "the transform 'log1p' takes values above -1. Choose transform='identity'"
        raise InputError(f"The series {found.values.describe_invalid(data, column)}, but {expected}.")
    return found


def warn_of_duplicates(found: SourceSummary, labels: pd.Index) -> None:
    """Name series that are copies of each other up to scale and shift: they have the same sketch."""
    candidates = np.flatnonzero(found.varies)
    sketch = np.abs(found.sketch[candidates])
    order = np.argsort(sketch[:, 0], kind="stable")
    same = np.flatnonzero((np.abs(np.diff(sketch[order], axis=0)) < 1e-7).all(axis=1))
    pairs = [labels[np.sort(candidates[order[at : at + 2]])] for at in same]
    if pairs:
        names = "; ".join(f"{name_some(pair[:1])} and {name_some(pair[1:])}" for pair in pairs[:5])
        more = f" and {len(pairs) - 5:,} more pairs" if len(pairs) > 5 else ""
        warn(
            f"These series are duplicates, so their edges cannot be told apart: {names}{more}. Drop one of "
            "each."
        )


def _survey_block(block: SeriesBlock, family: Family, trials: int, terms: Terms) -> SourceSummary:
    values = block.load(float)
    valid = family.supports(values, trials)
    summary = SeriesSummary.of(values, valid & (values > -1) if terms.transform == "log1p" else valid)
    missing, seen = np.isnan(values), np.maximum(summary.n_observed, 1)
    with np.errstate(invalid="ignore", divide="ignore"):  # invalid values are refused by the caller
        centred = np.where(missing, 0.0, terms.phi(values))
        n_nonzero, mean = np.count_nonzero(centred, axis=0), centred.sum(axis=0) / seen
        centred -= mean
        centred[missing] = 0
        # Rounding gives a constant such as 0.1 a tiny variance, so compare the extremes.
        varies = terms.phi(summary.highest) > terms.phi(summary.lowest)
        norm = np.sqrt(np.einsum("ts,ts->s", centred, centred)) * varies
        sketch = (np.random.default_rng(0).standard_normal((_PROBES, len(values))) @ centred / norm).T
        persistence = autocorrelation(centred.T, ~missing.T)
    return SourceSummary(summary, n_nonzero, mean, norm / np.sqrt(seen), persistence, sketch)
