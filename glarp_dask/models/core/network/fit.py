"""The result of every model whose answer is a directed graph between the series."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from glarp_dask._core.errors import InputError, collect_warnings, name_some
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.fitted import ModelType
from glarp_dask.models.core.network.direction import direction_facts
from glarp_dask.models.core.network.discovery import USUAL_FDR, EdgeOptions, edge_options
from glarp_dask.models.core.network.stability import Stability, linear_stability, spectral_radius
from glarp_dask.models.core.same_step.held_fixed import HeldLinks
from glarp_dask.models.core.same_step.joint_noise import JointNoise
from glarp_dask.models.core.same_step.links import (
    STORED_FDR,
    link_facts,
    link_variables,
    possible_causes,
    stored_links,
    with_links,
)
from glarp_dask.models.core.same_step.residuals import Residuals, standardised
from glarp_dask.models.core.same_step.search import dependence_p_value, find_links, link_evidence

_LARGEST_EAGER_CELLS = 20_000_000
_LARGEST_QUICK_TEST = 2e7  # in the units of `_test_size`; this takes a few seconds


def network_dataset(
    weights: Any, intercept: Array, status: Any, *, kernels: Array | None = None, targets: Array | None = None
) -> xr.Dataset:
    """The variables that a `NetworkFit` stands on.

    `weights` is (series, term · series), sparse or dense: row i, column k · n + j is the effect of source j
    on target i through term k. A term is lag k + 1, or row k of `kernels` (term, lag). `targets` lists the
    series that were fitted, if not all. `intercept` and `status` are (series).
    """
    entries = sparse.coo_array(weights)
    entries.eliminate_zeros()
    n_series, n_columns = entries.shape
    term, source = np.divmod(entries.col, n_series)
    return xr.Dataset(
        {
            "edge_target": ("edge", entries.row.astype(np.int32)),
            "edge_source": ("edge", source.astype(np.int32)),
            "edge_term": ("edge", term.astype(np.int32)),
            "edge_weight": ("edge", entries.data.astype(float)),
            "kernel": (("term", "lag"), np.eye(n_columns // n_series) if kernels is None else kernels),
            "target_position": ("target", np.arange(n_series) if targets is None else targets),
            "intercept": ("series", np.asarray(intercept, dtype=float)),
            "status": ("series", np.asarray(status, dtype=object)),
        }
    )


@runtime_checkable
class HasGraph(Protocol):
    """A fit with a graph: between its series, or between its states."""

    def edges(self, fdr: float | None = None, data: Any = None, *, method: str = "auto") -> pd.DataFrame: ...

    def scores(self, data: Any = None) -> xr.DataArray: ...

    def stability(self) -> Stability: ...


class NetworkFit(Fit[ModelType]):
    """The fit of any model whose answer is a directed graph between the series.

    A subclass implements `_scores`, `_tested_edges` and `_residuals` besides the forecasts.
    """

    @property
    def status(self) -> xr.DataArray:
        """(series): for each target "converged", or why not."""
        return super().status.isel(series=self._targets)

    @property
    def intercept(self) -> xr.DataArray:
        """(target)."""
        return self._by_target("intercept")

    @property
    def coef(self) -> xr.DataArray:
        """(lag, target, source): the effect of the source's value, `lag` steps back. Lazy when large."""
        kernels = self._dataset["kernel"].values
        weights = self._weights[self._targets]
        cells_per_target = kernels.shape[1] * self._dataset.sizes["series"]
        if cells_per_target * len(self._targets) <= _LARGEST_EAGER_CELLS:
            values = _expand(weights, kernels)
        else:
            values = _expand_lazily(weights, kernels, max(1, _LARGEST_EAGER_CELLS // cells_per_target))
        coords = {"lag": np.arange(1, kernels.shape[1] + 1), **self._pair_labels}
        return xr.DataArray(values, coords, dims=("lag", "target", "source"), name="coef")

    def edges(self, fdr: float | None = None, data: Any = None, *, method: str = "auto") -> pd.DataFrame:
        """The non-zero weights as `source, target, lag, weight`, strongest first.

        With lag kernels a pair has one row, for the lag at which its effect peaks; `coef` has the rest.

        With `fdr`, every allowed edge is tested, those that the fit set to zero too, and the table has the
        ones that pass at that false discovery rate, clearest first. `weight` is then free of shrinkage, with
        the 95% interval `lower`, `upper`, a `p_value` and a `q_value`. `method` is "normal", "shifts" or
        "auto". Tests need the training data: a loaded fit reads them again, or takes them as `data`.

        With `same_step`, links within one step are rows with `lag` 0, whose weight is a partial correlation.
        `directed` says whether the data give a row its direction, and `directed_by` how.

        **The tests.** The interval is not adjusted for the number of tests. `p_value` is two-sided, or
        one-sided if `bounds` fix the sign. `q_value` is the least `fdr` at which the edge passes (Benjamini
        and Hochberg). Each lag is tested alone; with lag kernels a pair is one edge, listed at the peak of
        its clearest kernel. A series' own lags are a separate family of tests. Nearly all of them are real,
        so pooling them would let more false edges between series through.

        1. **Controls.** The test holds fixed the target's own past, the inputs and seasons, the columns that
           predict the target, and the columns that resemble the tested one (double selection). So there may
           be more series than steps, and the fit's penalty does not matter. Of two sources that cannot be
           told apart, neither passes.
        2. **Score.** The target is fitted to the controls without a penalty. The score is the sum of its
           residuals times what the controls leave of the source.
        3. **Variance.** It is the larger of Pearson's and the sandwich estimate, which allows for
           over-dispersion and bursts. It is widened if the residuals linger, as when the model has too few
           lags.
        4. **Tail.** `method` (`--method`) says where the p-value comes from.

        The methods are these:

        - `normal`: The normal approximation. It is safe for rare events too, but misses edges with few
          coincidences.
        - `shifts`: The source is turned in time against the residuals, by all shifts at once (one FFT). The
          p-value is the share of shifts that score as high, or a gamma tail with their variance and skewness
          if that is more, so it can fall far below 1/T.
        - `auto` (default): Shifts for counts that are non-zero in under a fifth of the steps, and for all
          models but the GLARPs.

        An exact p-value is computed only where it could pass: below `fdr` × (20 + twice the target's
        controls) / (its tests). That can lose an edge in a very dense network, but never add one.

        A target needs 20 usable steps, and rows in which the source was filled in do not count. What is
        tested depends on the model:

        - `GLARP` tests its own regression, and `weight` has the units of `coef`. `LowRankGLARP` and
          `HiddenGLARP` add the drivers, as known from earlier steps, to the controls.
        - `CopulaGranger` and `TransferEntropy` test a regression of the series' normal scores, with rising
          and U-shaped effects. `weight` is the rising effect on normal scores, which is near 0 for a U.
        - `SparseGEV` tests the same with rising effects only, corrected for the GEV noise around the hidden
          locations. Peaks over a threshold are tested as observed.
        - `LDS` tests a regression of the smoothed states, and `weight` has the units of `transition`.

        **Links within one step.** The fit stores those that pass at 0.05, and `fdr` tests them as a family of
        their own. `directed_by` is one of these:

        - `time`: The edge has a lag.
        - `lagged parents`: The source's lagged parents reach the target only through the source. By BIC, this
          account beats the reverse at odds of 20 to 1, and also beats shared noise.
        - `skewness`: The residuals' third moments fit this direction and not the reverse, at the same odds.
          Only for the Gaussian and Gumbel GLARPs and the LDS.
        - `none`: Neither, or the two disagree. `directed` is false, and the link is listed once, its ends in
          the order of the series.

        A lagged edge must pass both with and without the present values of the series that may act on its
        target within the step. So one that only passes through a link is not listed. `coef`, one-step
        forecasts and the lagged rows of plain `edges()` stay those of the fit without links. Links join only
        `targets`, and only pairs that `allowed_edges` and `max_distance` allow in some direction. The search
        holds the residuals of all series in memory at once.
        """
        options, labels = edge_options(fdr, method), self._dataset["series"].values
        if options.fdr is None:
            table = self._fitted_edges()
            return with_links(table, stored_links(self._dataset), labels) if self._has_links else table
        training = self._training_data(data)
        if not self._has_links:
            return self._tested_edges(training, options, None)
        residuals = self._residuals(training)
        links = find_links(residuals, options.fdr)
        held = HeldLinks(possible_causes(links, len(labels)), residuals.values)
        return with_links(self._tested_edges(training, options, held), links, labels)

    def _fitted_edges(self) -> pd.DataFrame:
        stored = self._edges
        target, source = stored["edge_target"].values, stored["edge_source"].values
        lag, weight = stored["edge_term"].values + 1, stored["edge_weight"].values
        if self._has_kernels:
            pairs, pair = np.unique(np.c_[target, source], axis=0, return_inverse=True)
            shape = (len(pairs), stored.sizes["term"])
            profiles = sparse.csr_array((weight, (pair, lag - 1)), shape=shape) @ stored["kernel"].values
            peak = np.abs(profiles).argmax(axis=1)
            (target, source), lag, weight = pairs.T, peak + 1, profiles[np.arange(len(pairs)), peak]
        labels = pd.Index(stored["series"].values)
        table = pd.DataFrame(
            {"source": labels[source], "target": labels[target], "lag": lag, "weight": weight}
        )
        return table.sort_values("weight", key=np.abs, ascending=False, kind="stable", ignore_index=True)

    def scores(self, data: Any = None) -> xr.DataArray:
        """(target, source): the evidence for an edge, for every pair. Larger is stronger.

        This needs the training data. A loaded fit reads them again, or takes them as `data`.

        With `same_step`, half of the χ² of a pair's link is added to the lagged χ² of each direction; a
        directed link splits it 3 to 1. What exceeds the reach of chance counts only by its logarithm, since a
        large χ² does not rule out a common cause. `score_by="caused"` leaves the links out.
        """
        cells = len(self._targets) * self._dataset.sizes["series"]
        require_memory(8 * cells, "A score for every pair", "Fit fewer `targets`, or use the edges.")
        scores = self._scores(data)
        if self._has_links:
            evidence = link_evidence(self._residuals(self._training_data(data)), stored_links(self._dataset))
            scores = self._with_link_evidence(scores, evidence[self._targets])
        return xr.DataArray(scores, self._pair_labels, dims=("target", "source"), name="score")

    def influence(self, fdr: float | None = None, data: Any = None) -> pd.DataFrame:
        """The series ranked by `influence`, the summed size of their effects on the others.

        Where the series differ in scale, each weight is first multiplied by its source's spread and
        divided by its target's. `drives` and `driven_by` count the other series that edges join it to.

        With `fdr`, only the edges that pass at that false discovery rate count, as in the printed summary and
        in reports; `data` is then as for `edges`. Without it every fitted weight counts, noise included.
        """
        return (
            self._ranked(self._strength()) if fdr is None else self._tested_influence(self.edges(fdr, data))
        )

    def _tested_influence(self, tested: pd.DataFrame) -> pd.DataFrame:
        """Links within one step are left out, since their weights are correlations."""
        stored, lagged = self._dataset, tested[tested["lag"] > 0]
        target, source = (
            stored.indexes["series"].get_indexer(pd.Index(lagged[end])) for end in ("target", "source")
        )
        size = lagged["weight"].abs().to_numpy(float)
        return self._ranked(self._pair_sizes(size, target, source, self._tests_have_units))

    def _ranked(self, strength: Any) -> pd.DataFrame:
        strength = strength - sparse.diags_array(strength.diagonal())
        table = pd.DataFrame(
            {
                "series": self._dataset.indexes["series"],
                "influence": strength.sum(axis=0),
                "drives": (strength > 0).sum(axis=0),
                "driven_by": (strength > 0).sum(axis=1),
            }
        )
        return table.sort_values("influence", ascending=False, kind="stable", ignore_index=True)

    def stability(self) -> Stability:
        """Whether a disturbance dies away, and why."""
        return linear_stability(spectral_radius(self._weights, self._dataset["kernel"].values))

    def _tested_edges(
        self, data: xr.DataArray, options: EdgeOptions, links: HeldLinks | None
    ) -> pd.DataFrame:
        """The table of `edges(fdr=...)`, from the training data as the model sees them."""
        raise NotImplementedError

    def _scores(self, data: Any) -> Array:
        """(target, source). `self._training_data(data)` gives the data, if they are needed."""
        raise NotImplementedError

    def _score_blocks(self, data: Any) -> Iterator[Array]:
        """`_scores` for successive blocks of targets. A model that can, makes each only when it is wanted."""
        yield self._scores(data)

    def _residuals(self, data: xr.DataArray) -> Residuals:
        """The one-step errors on `data`, which are as the model sees them."""
        raise NotImplementedError

    def _residuals_of(self, errors: Array, values: Array, allowed: Any) -> Residuals:
        """From `errors` and `values` (series, time), and `allowed` (..., target, source) in any form."""
        if allowed is not None:
            allowed = sparse.csr_array((allowed.any(axis=0) if allowed.ndim == 3 else allowed) != 0)
        term_lags = np.abs(self._dataset["kernel"].values).argmax(axis=1) + 1
        return Residuals(standardised(errors), values, self._weights, term_lags, allowed)

    def _same_step_variables(self, data: xr.DataArray) -> dict[str, xr.Variable]:
        """What a fit with `same_step` stores besides."""
        residuals = self._residuals(data)
        variables = link_variables(find_links(residuals, STORED_FDR))
        if residuals.typical is not None:
            variables |= JointNoise.learnt(residuals, residuals.typical).variables()
        return variables

    def _same_step_p_value(self, data: Any = None) -> float:
        """A quick test of "the residuals of all series are uncorrelated", with or without `same_step`."""
        return dependence_p_value(self._residuals(self._training_data(data)))

    def _with_link_evidence(self, scores: Array, chi_squared: Array) -> Array:
        """Independent evidence adds up as χ² = z², which is twice a log likelihood ratio."""
        return scores + chi_squared / 2 if self._scores_in_nats else np.sqrt(scores**2 + chi_squared)

    @property
    def _scores_in_nats(self) -> bool:
        """Whether `_scores` are logarithms of odds or chances, rather than z statistics."""
        return False

    @property
    def _tests_have_units(self) -> bool:
        """Whether tested weights are on the scale of `coef`. Most models of extremes are tested on ranks."""
        return False

    @property
    def _test_size(self) -> float:
        """Targets × sources × terms × steps, with which the work of testing the edges grows."""
        stored = self._dataset
        return (
            float(len(self._targets))
            * stored.sizes["series"]
            * stored.sizes["term"]
            * stored.attrs["n_steps"]
        )

    @cached_property
    def _passing(self) -> pd.DataFrame:
        """The edges that pass at the usual false discovery rate."""
        return self.edges(USUAL_FDR)

    @property
    def _has_been_tested(self) -> bool:
        return "_passing" in vars(self)

    def _passing_given(self, data: Any) -> pd.DataFrame:
        """`_passing`, without reading the training `data` once more."""
        needs_none = self._has_been_tested or self._training is not None
        return self._passing if needs_none else self.edges(USUAL_FDR, data)

    @property
    def _has_links(self) -> bool:
        return "link_source" in self._dataset

    def _strength(self) -> Any:
        """Sparse (series, series): Σ_k |peak effect|, times `source_scale` / `target_scale` if stored."""
        stored = self._edges
        target, source = stored["edge_target"].values, stored["edge_source"].values
        heights = np.abs(stored["kernel"].values).max(axis=1)
        size = np.abs(stored["edge_weight"].values) * heights[stored["edge_term"].values]
        return self._pair_sizes(size, target, source, scaled=True)

    def _pair_sizes(self, size: Array, target: Array, source: Array, scaled: bool) -> Any:
        stored = self._dataset
        if scaled and "source_scale" in stored:
            size = size * stored["source_scale"].values[source] / stored["target_scale"].values[target]
        return sparse.csr_array((size, (target, source)), shape=(stored.sizes["series"],) * 2)

    def _require_future_of(self, sources: Array) -> None:
        if len(unfitted := np.setdiff1d(sources, self._targets)):
            names = name_some(self._dataset.indexes["series"][unfitted])
            raise InputError(
                f"Going beyond one step needs the future of {names}, which were not among the `targets`. "
                "Forecast one step, or fit all series."
            )

    @property
    def _edges(self) -> xr.Dataset:
        """The stored variables, with only the edges into the targets."""
        stored = self._dataset
        if len(self._targets) == stored.sizes["series"]:
            return stored
        return stored.isel(edge=np.isin(stored["edge_target"].values, self._targets))

    @cached_property
    def _weights(self) -> Any:
        """CSR (series, term · series), as given to `network_dataset`."""
        stored, n_series = self._dataset, self._dataset.sizes["series"]
        columns = stored["edge_term"].values.astype(np.int64) * n_series + stored["edge_source"].values
        entries = (stored["edge_weight"].values, (stored["edge_target"].values, columns))
        return sparse.csr_array(entries, shape=(n_series, stored.sizes["term"] * n_series))

    @property
    def _targets(self) -> Array:
        return self._dataset["target_position"].values

    @property
    def _has_kernels(self) -> bool:
        kernels = self._dataset["kernel"].values
        return not np.array_equal(kernels, np.eye(len(kernels)))

    @property
    def _pair_labels(self) -> dict[str, Array]:
        labels = self._dataset["series"].values
        return {"target": labels[self._targets], "source": labels}

    def _by_target(self, name: str) -> xr.DataArray:
        """A stored variable with its `series` dimension cut down to the targets."""
        return self._dataset[name].isel(series=self._targets).rename(series="target")

    def _facts(self) -> dict[str, str]:
        strength = self._strength()
        own = np.count_nonzero(strength.diagonal())
        facts = {"edges": f"{strength.nnz - own:,} between series, {own:,} from a series to itself"}
        return super()._facts() | facts | link_facts(self._dataset) | direction_facts(self._dataset)

    def _summary(self) -> dict[str, str]:
        return super()._summary() | (self._tested_facts() if self._dataset.attrs["n_steps"] else {})

    def _tested_facts(self) -> dict[str, str]:
        """Estimates may be noise, so the leaders are named only from a test, which is made if it is quick."""
        if not self._has_been_tested and self._test_size > _LARGEST_QUICK_TEST:
            advice = f"`glarp edges --fdr {USUAL_FDR}` or `glarp report` says which of the edges are real"
            return {"tested edges": f"not tested yet; {advice}"}
        try:
            with collect_warnings(quiet=True):
                tested = self._passing
        except InputError as error:
            return {"tested edges": f"not tested. {error}"}
        n_between = (tested["source"] != tested["target"]).sum()
        facts = {
            "tested edges": f"{n_between:,} between series pass at a false discovery rate of {USUAL_FDR}"
        }
        if len(leaders := self._tested_influence(tested).query("influence > 0")["series"].head(5)):
            facts["most influential"] = ", ".join(map(str, leaders))
        return facts


def _expand(weights: Any, kernels: Array) -> Array:
    """Dense (lag, target, source) from sparse (target, term · source) and kernels (term, lag)."""
    by_term = weights.toarray().reshape(weights.shape[0], len(kernels), -1)
    return np.tensordot(kernels, by_term, axes=(0, 1))


def _expand_lazily(weights: Any, kernels: Array, height: int) -> Any:
    import dask.array

    def block(rows: Any) -> Any:
        shape = (kernels.shape[1], rows.shape[0], rows.shape[1] // len(kernels))
        return dask.array.from_delayed(dask.delayed(_expand)(rows, kernels), shape, dtype=float)

    return dask.array.concatenate(
        [block(weights[top : top + height]) for top in range(0, weights.shape[0], height)], 1
    )
