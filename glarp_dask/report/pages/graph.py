"""A fit's edges, parted into those that pass a test and those that are only estimates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.data.provenance import in_words
from glarp_dask.evaluate.auto.graph.fit import AutoGraphFit
from glarp_dask.evaluate.group.options import GroupTestOptions
from glarp_dask.evaluate.group.run import examine_group
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.network.discovery import USUAL_FDR
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.lds.fit import LDSFit

AnyGraphFit = NetworkFit[Any] | LDSFit

_LARGEST_UNASKED_TEST = 2e10  # in the units of `_test_size`; this takes a few minutes
_FEWEST_SUBJECTS = 6  # with fewer, no pattern of signs is rare enough to pass
_PAIR = ["source", "target"]


@dataclass(frozen=True)
class Graph:
    fit: AnyGraphFit
    fitted: pd.DataFrame
    """The fit's non-zero weights; for a cohort, their means over the subjects."""
    tested: pd.DataFrame | None
    """None if no test could be made."""
    how: str
    """A sentence on how the edges were tested, or why not."""

    @property
    def nodes(self) -> str:
        return "states" if isinstance(self.fit, LDSFit) else "series"

    @property
    def labels(self) -> pd.Index:
        return self.fit._dataset.indexes["state" if isinstance(self.fit, LDSFit) else "series"]

    @cached_property
    def passing(self) -> pd.DataFrame:
        """The tested edges between different nodes."""
        return self.fitted.iloc[:0] if self.tested is None else between(self.tested)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The fitted weights of the pairs that have no tested edge."""
        return self.fitted if self.tested is None else self.fitted[~joins(self.fitted, self.tested)]

    @cached_property
    def influence(self) -> pd.DataFrame | None:
        if self.tested is None or not isinstance(self.fit, NetworkFit):
            return None
        return self.fit._tested_influence(self.tested)

    @property
    def has_lag_curves(self) -> bool:
        stored = self.fit._dataset
        return isinstance(self.fit, NetworkFit) and stored.sizes["lag"] > 1 and "subject" not in stored.dims

    @property
    def tests_share_units(self) -> bool:
        """Whether tested weights are on the scale of fitted ones. Models of extremes are tested on ranks."""
        return isinstance(self.fit, LDSFit) or self.fit._tests_have_units

    def lag_curves(self, pairs: pd.DataFrame) -> Array:
        """(pair, lag): the fitted weight of each source on its target."""
        assert isinstance(self.fit, NetworkFit)
        kernels = self.fit._dataset["kernel"].values
        source, target = (self.labels.get_indexer(pd.Index(pairs[end])) for end in _PAIR)
        columns = source[:, None] + len(self.labels) * np.arange(len(kernels))
        weights = self.fit._weights[np.repeat(target, len(kernels)), columns.ravel()] if len(pairs) else []
        return np.asarray(weights).reshape(columns.shape) @ kernels

    def findings(self) -> list[str]:
        n_estimates = len(between(self.estimates).drop_duplicates(_PAIR))
        rest = f"weights for {counted(n_estimates, 'pair')} of {self.nodes}"
        if self.tested is None:
            return [self.how, *[f"The fit has {rest}, which may be noise."] * (n_estimates > 0)]
        rate = f"at a false discovery rate of {USUAL_FDR:.0%}"
        if not len(self.passing):
            also = f" The fit has {rest}, but they are estimates, and may all be noise." * (n_estimates > 0)
            return [f"No edge between {self.nodes} passes a test {rate}.{also}"]
        rate += ", counting each subject's apart" * ("subject" in self.passing)
        verb = "passes" if len(self.passing) == 1 else "pass"
        found = [f"{counted(len(self.passing), 'edge')} between {self.nodes} {verb} a test {rate}."]
        if (influence := self.influence) is not None and len(leaders := influence.query("influence > 0")[:3]):
            are = "is" if len(leaders) == 1 else "are"
            found.append(f"By these, the most influential {are} {in_words([*map(str, leaders['series'])])}.")
        if n_estimates:
            found.append(f"The fit also has {rest} that did not pass, which are only estimates.")
        return [*found, "An edge says what helps to forecast, which need not be a cause."]


def between(edges: pd.DataFrame) -> pd.DataFrame:
    return edges[edges["source"] != edges["target"]]


def between_first(edges: pd.DataFrame) -> pd.DataFrame:
    """A series' effect on itself is usually the strongest, and rarely what the reader came for."""
    return edges.iloc[np.argsort(edges["source"] == edges["target"], kind="stable")]


def joins(edges: pd.DataFrame, others: pd.DataFrame) -> Array:
    """Whether each of `edges` joins a pair that one of the `others` joins too."""
    return pd.MultiIndex.from_frame(edges[_PAIR]).isin(pd.MultiIndex.from_frame(others[_PAIR]))


def graph_of(fit: AnyGraphFit, data: xr.DataArray | None, test_edges: bool | None = None) -> Graph:
    """`data` are the training data, if they could be had. `test_edges` is as for `write_report`."""
    fitted = NetworkFit.edges(fit) if isinstance(fit, AutoGraphFit) else fit.edges()
    n_subjects = fit._dataset.sizes.get("subject", 1)
    if "subject" in fitted:
        keys = [name for name in (*_PAIR, "lag", "directed") if name in fitted]
        means = fitted.groupby(keys, as_index=False)["weight"].sum()
        means["weight"] /= n_subjects
        fitted = means.sort_values("weight", key=np.abs, ascending=False, kind="stable")
    try:
        return Graph(fit, fitted, *_tested(fit, data, n_subjects, test_edges))
    except InputError as error:
        return Graph(fit, fitted, None, f"The edges were not tested. {error}")


def _tested(
    fit: AnyGraphFit, data: xr.DataArray | None, n_subjects: int, asked: bool | None
) -> tuple[pd.DataFrame, str]:
    rate = f"a false discovery rate of {USUAL_FDR:.0%}, by Benjamini and Hochberg's procedure"
    if asked is False:
        raise InputError("Leave out --no-test-edges to test them.")
    if n_subjects >= _FEWEST_SUBJECTS:
        try:
            edges = examine_group(fit, None, GroupTestOptions(fdr=USUAL_FDR)).edges
        except InputError as error:
            warn(f"The subjects' mean was not tested, so each subject was tested alone. {error}")
        else:
            edges = edges.rename(columns={"effect": "weight"})
            if "lag" not in edges:
                edges.insert(2, "lag", 1)
            return edges, f"Each edge's mean over {n_subjects:,} subjects was tested across them, at {rate}."
    alone = ", in each subject alone" * (n_subjects > 1)
    how = f"Every allowed edge was tested with the rest of the past held fixed{alone}, at {rate}."
    if isinstance(fit, LDSFit):
        return fit.edges(USUAL_FDR), how
    if not fit._has_been_tested:
        if data is None:
            raise InputError("Tests need the training data.")
        if not asked and fit._test_size > _LARGEST_UNASKED_TEST:
            raise InputError("That takes long for so large a network; ask for it with --test-edges.")
    return fit._passing_given(data), how
