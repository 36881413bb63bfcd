"""The result of a `HiddenGLARP`."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State, checkpoints_in
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.tasks import hold, map_blocks, share, sum_blocks
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.glarp.drivers.base import DriverFit
from glarp_dask.models.glarp.drivers.targets import detached
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work
from glarp_dask.models.glarp.fit import at_fit
from glarp_dask.models.glarp.hidden.states import expected_sums, limit_step, variances
from glarp_dask.models.glarp.recursion import Drive
from glarp_dask.solvers.lasso.rows import RowProblem
from glarp_dask.solvers.statespace.laplace import Belief, Chain, filter_states, smooth_states

_SETTLED = 1e-7
_MOST_ROUNDS = 300
_SQUARE = ("factor", "other_factor")


def chain_variables(loadings: Array, chain: Chain, belief: Belief) -> dict[str, Any]:
    """What a `HiddenGLARPFit` stores beside the variables of every fit with drivers."""
    return {
        "hidden_impact": ("series", np.linalg.norm(loadings, axis=1)),
        "transition": (_SQUARE, chain.transition),
        "state_noise": (_SQUARE, chain.noise),
        "last_state": ("factor", belief.means[-1]),
        "last_covariance": (_SQUARE, belief.covariances[-1]),
    }


class HiddenGLARPFit(DriverFit):
    """Its forecasts filter the states forward, and their bands include what is not known of them."""

    @property
    def n_factors(self) -> int:
        """The number of hidden drivers."""
        return self._dataset.sizes["factor"]

    @property
    def transition(self) -> xr.DataArray:
        """(factor, other_factor): D, the effect on each driver of the others, one step back."""
        return self._dataset["transition"].assign_coords(other_factor=self._dataset["factor"].values)

    def _drivers_of(self, work: Work, data: xr.DataArray, causal: bool) -> Array:
        return self._infer(self._seen(work), data, causal)[0].means.T

    def _predictor(self, work: Work, data: xr.DataArray) -> tuple[Array, Array]:
        if not self.n_factors:
            return super()._predictor(work, data)
        seen, loadings = self._seen(work), self.loadings.values
        before = self._infer(seen, data, causal=True)[0]
        eta = np.concatenate(map_blocks(_known_part, seen)) + loadings @ before.means.T
        return eta, variances(loadings, before.covariances)

    def _predictor_beside_noise(self, work: Work, data: xr.DataArray) -> Array:
        """With drivers drawn from their distribution given all the data.

        Forecast drivers would leave their surprises in every residual. Their means would take a share of
        each series' noise out of all the others.
        """
        if not self.n_factors:
            return super()._predictor_beside_noise(work, data)
        seen = self._seen(work)
        means, covariances = self._infer(seen, data, causal=False)[0]
        shocks = np.random.default_rng(0).standard_normal((*means.shape, 1))
        drivers = means + (np.linalg.cholesky(covariances) @ shocks)[..., 0]
        return np.concatenate(map_blocks(_known_part, seen)) + self.loadings.values @ drivers.T

    def _drive(self, future: Future, rng: np.random.Generator) -> Drive | None:
        if not self.n_factors:
            return None
        mean, covariance = self._dataset["last_state"].values, self._dataset["last_covariance"].values
        if (history := future.history) is not None:
            mean, covariance = np.zeros(self.n_factors), np.eye(self.n_factors)
            if len(history) > self._terms.lags:
                after = self._infer(self._seen(self._work(history)), history, causal=True)[1]
                mean, covariance = after.means[-1], after.covariances[-1]

        def draw(covariance: Array) -> Array:
            return np.linalg.cholesky(covariance) @ rng.standard_normal((self.n_factors, future.paths))

        states, chain, loadings = (
            mean[:, None] + draw(covariance),
            self._chain,
            self._dataset["loadings"].values,
        )

        def drive(_terms: Array) -> Array:
            states[:] = chain.transition @ states + draw(chain.noise)
            return loadings @ states

        return drive

    @property
    def _chain(self) -> Chain:
        return Chain(self._dataset["transition"].values, self._dataset["state_noise"].values)

    def _seen(self, work: Work) -> list[Any]:
        """Handles on each block's problem, its η less the drivers, and its loadings."""
        fitted = share((self._estimates, self._dataset["loadings"].values))
        return [hold(_observe, block, work.regression, fitted) for block in work.blocks]

    def _infer(self, seen: list[Any], data: xr.DataArray, causal: bool) -> tuple[Belief, Belief]:
        """Each row's states before and after its own values if `causal`, else twice the smoothed ones.

        A round expands each step's losses at its last answer, and so needs one pass, not one a step.
        A filtered answer rests on no later step in any round.
        """
        first = segment_starts(data)[self._terms.shift :]
        first[0] = True
        shape = (len(first), self.n_factors)
        latest: list[Belief] = []
        scales = (self.model._family, self.loadings.values, np.nan_to_num(self.dispersion.values, nan=1.0))

        def step(state: State) -> State:
            old = Belief(state["means"], state["covariances"])
            sums: Any = (self._chain, old.means, *sum_blocks(_step_sums, seen, share(old)), first)
            latest[:] = filter_states(*sums)[:2] if causal else [smooth_states(*sums).belief] * 2
            new = latest[1]._replace(means=limit_step(old.means, latest[1].means, *scales))
            moved = max(np.abs(one - other).max() for one, other in zip(old, new, strict=True))
            return new._asdict() | ({"status": "converged"} if moved < _SETTLED else {})

        start = Belief(np.zeros(shape), np.zeros((*shape, self.n_factors)))
        with checkpoints_in(None):
            if iterate("Inferring the drivers", start._asdict, step, _MOST_ROUNDS)["status"] != "converged":
                warn("The hidden drivers did not settle at some steps. Look for outliers in the data.")
        return latest[0], latest[1]


def _observe(block: SeriesBlock, regression: Regression, fitted: Any) -> tuple[RowProblem, Array, Array]:
    estimates, loadings = fitted
    problem, known, _, eta = at_fit(block, regression, (estimates, None), lambda *found: found)
    eta = np.where(known, eta, np.nan)
    problem.responses[np.isnan(eta)] = np.nan
    return detached(problem), eta, loadings[regression.targets(block)]


def _known_part(seen: tuple[RowProblem, Array, Array]) -> Array:
    return seen[1]


def _step_sums(seen: tuple[RowProblem, Array, Array], belief: Belief) -> tuple[Array, Array]:
    return expected_sums(*seen, belief)
