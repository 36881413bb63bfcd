"""One pass over the data before a fit: what cannot be used, and what the user should know."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import describe_time
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.families.base import Family
from glarp_dask.models.glarp.terms import Terms

_PROBES = 3


@dataclass(frozen=True)
class Survey:
    """Each field is (series). Means and spreads are of φ(x); `sketch` is (series, probe)."""

    n_missing: Array
    n_nonzero: Array
    lowest: Array
    highest: Array
    mean: Array
    spread: Array
    sketch: Array
    first_bad: Array
    """The first time at which a value cannot be, or −1."""

    @property
    def varies(self) -> Array:
        return self.spread > 0


def survey(data: xr.DataArray, blocks: list[Any], family: Family, trials: int | None, terms: Terms) -> Survey:
    """Look at every series, and refuse values that the family or the transform cannot take."""
    parts = map_blocks(_survey_block, blocks, family, trials or 1, terms, label="Checking")
    found = Survey(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    for column in np.flatnonzero(found.first_bad >= 0)[:1]:
        cell = data[found.first_bad[column], column]
        value, when = float(cell), describe_time(data.indexes["time"][found.first_bad[column]])
        expected = (
            f"the {family.name} family takes {family.support}. Correct the data or choose another family"
        )
        if family.supports(value, trials or 1):
            expected = "the transform 'log1p' takes values above -1. Choose transform='identity'"
        raise InputError(
            f"The series {str(cell['series'].item())!r} is {value:g} at time {when}, but {expected}."
        )
    return found


def warn_of_twins(found: Survey, labels: Any) -> None:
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


def _survey_block(block: SeriesBlock, family: Family, trials: int, terms: Terms) -> tuple[Array, ...]:
    values = block.load(float)
    missing = np.isnan(values)
    bad = ~(missing | family.supports(values, trials))
    if terms.transform == "log1p":
        bad |= values <= -1
    first_bad = np.where(bad.any(axis=0), bad.argmax(axis=0), -1)
    lowest, highest = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    seen = np.maximum(len(values) - missing.sum(axis=0), 1)
    with np.errstate(invalid="ignore", divide="ignore"):  # bad values are refused by the caller
        centred = np.where(missing, 0.0, terms.phi(values))
        n_nonzero, mean = np.count_nonzero(centred, axis=0), centred.sum(axis=0) / seen
        centred -= mean
        centred[missing] = 0
        # Rounding gives a constant such as 0.1 a tiny variance, so compare the extremes.
        norm = np.sqrt(np.einsum("ts,ts->s", centred, centred)) * (terms.phi(highest) > terms.phi(lowest))
        sketch = (np.random.default_rng(0).standard_normal((_PROBES, len(values))) @ centred / norm).T
    return missing.sum(axis=0), n_nonzero, lowest, highest, mean, norm / np.sqrt(seen), sketch, first_bad
