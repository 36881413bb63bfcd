"""`CopulaGranger`."""

from contextlib import suppress
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.tasks import hold, hold_blocks, map_blocks, require_task_memory
from glarp_dask.models.core.filled import Filled
from glarp_dask.models.core.folds import time_folds
from glarp_dask.models.core.model import Strength
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.network.neighbours import LocalNetwork
from glarp_dask.models.core.network.pairs import allowed_columns
from glarp_dask.models.core.records import join_blocks, pack, unpack
from glarp_dask.models.core.screening import final_status
from glarp_dask.models.core.search import GridSearch
from glarp_dask.models.core.update.earlier import Earlier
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
from glarp_dask.models.extremes.lagged_regression import (
    gap_rows,
    gap_storage,
    never_overlap,
    screen_series,
    usable_values,
)

_GRID = np.geomspace(0.8, 0.003, 17)
_PATIENCE = 3
_CLEAR_RISE = 0.05
"""A share of the least error. With few values it takes more: about four standard errors."""
_SECONDS_A_CELL = 2e-6
"""Of fitting the marginals and finding the scores."""


class CopulaGranger(LocalNetwork[CopulaFit]):
    """A network on Gaussian scores: each series is mapped to u = Φ⁻¹(F(x)) by its own distribution F.

    The graphical lasso on (u_t, u_{t−1}, …) picks the edges, least squares weighs them, and forecasts of the
    scores are mapped back.

    F is a GEV fit or the ranks, as `marginals` says. Tuning lowers the penalty until the held-out error has
    clearly risen or has stopped falling; with nearly collinear series, until the graphical lasso breaks down.

    The values are held in the workers' memory. A missing value costs its own series that row. As a source it
    is filled from the past, and the bands that follow it are wider.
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

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        if not isinstance(self.penalty, str):
            return self._estimate(data)
        return self._estimate(data, float(earlier.stored["penalty"].max()) / earlier.growth)

    def _estimate(self, data: xr.DataArray, tuned: float | None = None) -> xr.Dataset:
        size = 80 * (data.sizes["series"] * (self.lags + 1)) ** 2
        require_task_memory(
            size, "The graphical lasso", "Keep fewer series, or use SparseGEV with `max_distance`."
        )
        screened = screen_series(data, self.lags, _SECONDS_A_CELL * data.size)
        usable, rows = screened.usable, np.flatnonzero(screened.has_history)
        parts = hold_blocks(_marginals, screened.blocks, usable, self.marginals == "gev")
        scores = hold(_scores, parts, segment_starts(data), rows, self._allowed(data), usable, self.lags)
        correlation = hold(correlations, slice(None), scores)
        losses = None
        if isinstance(self.penalty, str) and tuned is None:
            losses = _tune(scores, len(rows), int(usable.sum()))
            tuned = float(_GRID[np.nanargmin(losses)])
        penalties = [float(self.penalty)] if tuned is None else [tuned, *_GRID[tuned < _GRID][::-1].tolist()]
        shared = (scores, correlation, parts, gap_rows(data, self.lags))
        ((graph, variables),) = map_blocks(_final_fit, [penalties], *shared, label="Fitting")
        if graph.status != "converged":
            warn("The graphical lasso did not converge. Try a larger penalty.")
        dataset = network_dataset(
            graph.weights,
            np.where(usable, graph.intercept, np.nan),
            final_status(screened.unfitted, graph.status),
            targets=self._target_positions(data),
        ).assign(variables)
        if losses is not None:
            dataset["tuning_loss"] = xr.DataArray(losses, {"tuning_penalty": _GRID})
        return dataset


class _Marginals(NamedTuple):
    """Each has the series first."""

    values: Array
    knots: Array
    scores: Array


def _marginals(block: SeriesBlock, usable: Array, gev: bool) -> _Marginals:
    values = usable_values(block, usable)
    knots = fit_marginals(values, gev)
    return _Marginals(values, knots.T, normal_scores(knots, values))


def _scores(
    parts: list[_Marginals], first: Array, rows: Array, pairs: Any, usable: Array, lags: int
) -> Scores:
    values, _, observed = join_blocks(parts)
    allowed = allowed_columns(pairs, slice(None), usable, lags) & ~never_overlap(values, rows, lags)
    return Scores(observed, Filled.learnt(observed, first), rows, allowed)


def _final_fit(
    penalties: list[float], scores: Scores, correlation: Array, parts: list[_Marginals], recent: slice
) -> tuple[Graph, dict[str, Any]]:
    """The graph, without its errors, and the other variables to store."""
    penalty, graph = _first_that_fits(penalties, scores, correlation)
    counts = np.maximum(np.isfinite(graph.errors).sum(axis=1), 1)
    errors = np.nan_to_num(graph.errors) / np.sqrt(counts)[:, None]
    errors *= np.sqrt(scores.filled.noise_share(graph.weights, scores.rows, graph.errors))[:, None]
    values, knots, _ = join_blocks(parts)
    return graph._replace(errors=np.zeros(0)), gap_storage(values, scores.filled, recent) | {
        "knots": (("knot", "series"), knots.T),
        "error_covariance": (("series", "other_series"), errors @ errors.T),
        "penalty": ("series", np.full(len(values), penalty)),
    }


def _first_that_fits(penalties: list[float], scores: Scores, correlation: Array) -> tuple[float, Graph]:
    """A penalty that suited every fold can still be too small for all the rows together."""
    for penalty in penalties[:-1]:
        with suppress(NearlySingular):
            return penalty, fit_graph(penalty, scores, correlation, slice(None))
    return penalties[-1], fit_graph(penalties[-1], scores, correlation, slice(None))


def _tune(scores: Any, n_rows: int, n_series: int) -> Array:
    """(grid) the held-out error, from the largest penalty down until it has stopped falling; then NaN.

    The first round tries at once all penalties that keep chance correlations out, and the next. Each later
    one costs several times the last, so those go one by one, and only while the error has not clearly risen.
    """
    trained, tested = zip(*time_folds(n_rows), strict=True)
    folds = list(zip(trained, tested, hold_blocks(correlations, trained, scores), strict=True))
    chance = 2 / np.sqrt(n_rows)
    first_round = int(np.count_nonzero(chance * np.sqrt(max(np.log(n_series) / 2, 1)) < _GRID)) + 1
    clear_rise = 1 + max(_CLEAR_RISE, 6 / np.sqrt(n_rows * n_series))

    def start() -> State:
        return pack("search", GridSearch.start(patience=_PATIENCE)) | {"losses": np.full(len(_GRID), np.nan)}

    def step(state: State) -> State:
        search, losses = unpack("search", GridSearch, state), state["losses"]
        done = int(np.isfinite(losses).sum())
        steps = range(len(_GRID))[done : max(first_round, done + 1)]
        # The smallest penalties take longest, so they start first.
        trials = [(_GRID[at], *fold) for at in reversed(steps) for fold in folds]
        errors = np.reshape(map_blocks(held_out_error, trials, scores), (len(steps), -1))[::-1]
        for at, loss in zip(steps, errors.sum(axis=1), strict=True):
            if np.isinf(loss):  # smaller penalties would break down too
                losses[at], going = np.nan if at else np.inf, False
                break
            losses[at] = loss
            # Above the size of a chance correlation, the loss can be flat until the first edge enters.
            going = search.record(at, loss, may_stop=_GRID[at] < chance) and at + 1 < len(_GRID)
            going &= loss < clear_rise * search.least_loss[0]
        return pack("search", search) | {"losses": losses} | ({} if going else {"status": "converged"})

    return iterate("Tuning", start, step, len(_GRID))["losses"]
