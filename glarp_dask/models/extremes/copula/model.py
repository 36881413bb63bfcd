"""`CopulaGranger`."""

from contextlib import suppress
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.folds import time_folds
from glarp_dask.models.core.model import Strength
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.network.neighbours import LocalNetwork
from glarp_dask.models.core.network.pairs import allowed_columns
from glarp_dask.models.core.records import pack, unpack
from glarp_dask.models.core.screening import final_status
from glarp_dask.models.core.search import GridSearch
from glarp_dask.models.extremes.copula.fit import CopulaFit
from glarp_dask.models.extremes.copula.graph import (
    Graph,
    NearlySingular,
    Scores,
    correlations,
    fit_graph,
    held_out_error,
)
from glarp_dask.models.extremes.copula.marginals import fit_marginals, normal_scores
from glarp_dask.models.extremes.lagged_regression import gap_storage, never_overlap, screen_series

_GRID = np.geomspace(0.8, 0.003, 17)
_PATIENCE = 3
_SERIES_PER_BLOCK = 256


class CopulaGranger(LocalNetwork[CopulaFit]):
    """A network on Gaussian scores: each series is mapped to u = Φ⁻¹(F(x)) by its own distribution F.

    The graphical lasso on (u_t, u_{t−1}, …) picks the edges, least squares weighs them, and forecasts of the
    scores are mapped back.
    """

    _result = CopulaFit

    marginals: Literal["gev", "rank"] | None = Field(
        default=None, description="How F is estimated. Default: gev, or rank for peaks over a threshold."
    )
    penalty: Literal["auto", "cv"] | Strength = Field(
        default="auto", description="The graphical lasso's λ, or cross-validation in time order (auto or cv)."
    )

    def _settled(self, data: xr.DataArray) -> Self:
        super()._settled(data)
        return self._replace(marginals=self.marginals or ("rank" if "threshold" in data.coords else "gev"))

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        size = 200 * (data.sizes["series"] * (self.lags + 1)) ** 2
        require_memory(
            size, "The graphical lasso", "Keep fewer series, or use SparseGEV with `max_distance`."
        )
        values, has_history, unfitted = screened = screen_series(data, self.lags)
        blocks = [values[rows] for rows in cut(len(values), _SERIES_PER_BLOCK)]
        knots = np.hstack(map_blocks(fit_marginals, blocks, self.marginals == "gev"))
        allowed = allowed_columns(self._allowed(data), slice(None), screened.usable, self.lags)
        allowed &= ~never_overlap(values, np.flatnonzero(has_history), self.lags)
        observed = normal_scores(knots, values)
        filled = Filled.learnt(observed, segment_starts(data))
        scores = Scores(observed, filled.values, np.flatnonzero(has_history), allowed)
        shared, everything = share(scores), slice(None)
        losses = _tune(scores, shared) if isinstance(self.penalty, str) else None
        correlation = share(correlations(scores, shared, everything))
        penalties = [float(self.penalty)] if losses is None else _GRID[np.nanargmin(losses) :: -1].tolist()
        ((penalty, graph),) = map_blocks(_first_that_fits, [penalties], shared, correlation)
        if graph.status != "converged":
            warn("The graphical lasso did not converge. Try a larger penalty.")

        errors = (
            np.nan_to_num(graph.errors)
            / np.sqrt(np.maximum(np.isfinite(graph.errors).sum(axis=1), 1))[:, None]
        )
        errors *= np.sqrt(filled.noise_share(graph.weights, scores.rows, graph.errors))[:, None]
        intercept = np.where(screened.usable, graph.intercept, np.nan)
        dataset = network_dataset(
            graph.weights,
            intercept,
            final_status(unfitted, graph.status),
            targets=self._target_positions(data),
        )
        dataset = dataset.assign(gap_storage(data, values, filled, self.lags)).assign(
            knots=(("knot", "series"), knots),
            error_covariance=(("series", "other_series"), errors @ errors.T),
            penalty=("series", np.full(len(values), penalty)),
        )
        if losses is not None:
            dataset["tuning_loss"] = xr.DataArray(losses, {"tuning_penalty": _GRID})
        return dataset


def _first_that_fits(penalties: list[float], scores: Scores, correlation: Array) -> tuple[float, Graph]:
    """A penalty that suited every fold can still be too small for all the rows together."""
    for penalty in penalties[:-1]:
        with suppress(NearlySingular):
            return penalty, fit_graph(penalty, scores, correlation, slice(None))
    return penalties[-1], fit_graph(penalties[-1], scores, correlation, slice(None))


def _tune(scores: Scores, shared: Any) -> Array:
    """(grid) the held-out error, from the largest penalty down until it has stopped falling; then NaN."""
    n_rows = len(scores.rows)
    folds = [(train, test, share(correlations(scores, shared, train))) for train, test in time_folds(n_rows)]

    def start() -> State:
        return pack("search", GridSearch.start(patience=_PATIENCE)) | {"losses": np.full(len(_GRID), np.nan)}

    def step(state: State) -> State:
        search, losses, at = unpack("search", GridSearch, state), state["losses"], int(state["iteration"])
        losses[at] = sum(map_blocks(held_out_error, folds, _GRID[at], shared))
        if np.isinf(losses[at]):  # smaller penalties would break down too
            losses[at] = np.nan if at else np.inf
            return pack("search", search) | {"losses": losses, "status": "converged"}
        # Above the size of a chance correlation, the loss can be flat until the first edge enters.
        going = search.record(at, losses[at], may_stop=_GRID[at] < 2 / np.sqrt(n_rows))
        return pack("search", search) | {"losses": losses} | ({} if going else {"status": "converged"})

    return iterate("Tuning", start, step, len(_GRID))["losses"]
