"""The fit that `Auto(goal="graph")` chose, which also tells what else was tried."""

from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask.models.core.network.discovery import USUAL_FDR
from glarp_dask.models.glarp.fit import GLARPFit
from glarp_dask.models.glarp.hidden.fit import HiddenGLARPFit
from glarp_dask.solvers.edges.hubs import with_hubs

CANDIDATES = "graph_candidates"
"""The attribute of a stored fit that lists what was tried."""

_TESTED = "tested_"


class AutoGraphFit(GLARPFit):
    """A network fit whose `model` is the one that was chosen, and whose `edges()` are tested."""

    @property
    def candidates(self) -> pd.DataFrame:
        """A row for each model that was tried: `model`, `chosen`, `relative_rmse`, `settings` and a `note`.

        `relative_rmse` is the held-out RMSE over the last value's, as a geometric mean over the series.
        """
        return pd.DataFrame(self._dataset.attrs[CANDIDATES]).astype({"relative_rmse": float})

    def edges(self, fdr: float | None = None, data: Any = None, *, method: str = "auto") -> pd.DataFrame:
        """The edges that pass at the false discovery rate `fdr`, by default 0.05."""
        if fdr in (None, USUAL_FDR) and data is None and method == "auto":
            return self._passing.copy()
        return super().edges(fdr or USUAL_FDR, data, method=method)

    def scores(self, data: Any = None) -> xr.DataArray:
        """(target, source): −log P(no edge), with prior odds that follow the source if there are hubs.

        The scores start from the model's own z. If the sources clearly differ in how many edges they have (by
        10 nats, under empirical Bayes), a pair's prior odds follow its source, so that a weak edge from a hub
        outranks an equal one from elsewhere.
        """
        found = super().scores(data)
        if self._dataset.attrs["data"].get("events"):  # which have a prior of their own
            return found
        return found.copy(data=with_hubs(found.values, self._targets[:, None] != np.arange(found.shape[1])))

    def save(self, path: str | PathLike[str]) -> None:
        """As for every fit. The tested edges are stored too, so that listing them needs no data."""
        try:
            table = self._passing
        except InputError as error:
            warn(f"The edges are not stored, since they cannot be tested. {error}")
            return super().save(path)
        columns = {_TESTED + name: ("tested_edge", table[name].to_numpy()) for name in table}
        stored = self._dataset.assign(columns).assign_attrs(tested_columns=list(table))
        return GLARPFit.save(replace(self, _dataset=stored), path)

    @cached_property
    def _passing(self) -> pd.DataFrame:
        if "tested_columns" not in self._dataset.attrs:
            return super().edges(USUAL_FDR)
        return pd.DataFrame(
            {name: self._dataset[_TESTED + name].values for name in self._dataset.attrs["tested_columns"]}
        )

    @property
    def _has_been_tested(self) -> bool:
        return super()._has_been_tested or "tested_columns" in self._dataset.attrs

    def _facts(self) -> dict[str, str]:
        table = self.candidates
        facts = {
            "chosen": f"{table['model'][table['chosen']].item()}, of {len(table)} tried (see `candidates`)"
        }
        return facts | super()._facts()


class AutoHiddenGraphFit(AutoGraphFit, HiddenGLARPFit):
    """The fit of `Auto(goal="graph")` where the model with hidden drivers was chosen."""


def as_chosen(fit: GLARPFit) -> AutoGraphFit:
    """A fit whose dataset lists the `CANDIDATES`, as the result of `Auto`."""
    kind = AutoHiddenGraphFit if isinstance(fit, HiddenGLARPFit) else AutoGraphFit
    return kind(fit.model, fit._dataset, fit._training, _stored_rows=fit._stored_rows)
