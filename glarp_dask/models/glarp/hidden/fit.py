"""The result of a `HiddenGLARP`."""

from typing import Any, cast

import numpy as np
import xarray as xr

from glarp_dask._core.errors import name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State, checkpoints_in
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.tasks import hold, map_blocks, share, sum_blocks
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.network.stability import Stability
from glarp_dask.models.glarp.drivers.base import DriverFit
from glarp_dask.models.glarp.drivers.targets import detached
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work
from glarp_dask.models.glarp.fit import at_fit
from glarp_dask.models.glarp.hidden.feedback import Feedback, acting_terms, loop_radius
from glarp_dask.models.glarp.hidden.states import expected_sums, limit_step, variances
from glarp_dask.models.glarp.recursion import Drive
from glarp_dask.models.glarp.stability import feedback_stability
from glarp_dask.solvers.lasso.rows import RowProblem
from glarp_dask.solvers.statespace.laplace import Belief, Chain, filter_states, smooth_states

_SETTLED = 1e-7
_MOST_ROUNDS = 300
_SQUARE = ("factor", "other_factor")


def with_states(
    dataset: xr.Dataset, lags: int, chain: Chain, belief: Belief, feedback: Feedback
) -> xr.Dataset:
    """What a `HiddenGLARPFit` stores, from a `dataset` that has each state as a factor."""
    loadings, newest = dataset["loadings"].values, slice(None, None, lags)
    impact, square = np.linalg.norm(loadings, axis=1), _SQUARE
    if lags > 1:
        square, ridge = ("state", "other_state"), dataset["loading_ridge"].values
        second = belief.means.T @ belief.means / len(belief.means) + belief.covariances.mean(axis=0)
        impact = np.sqrt(variances(loadings, second[None])[:, 0]) if loadings.size else impact
        dataset = dataset.isel(factor=newest).assign(
            loading_ridge=(("series", "state"), ridge),
            state_loadings=(("series", "state"), loadings),
            state_transition=(("factor", "state"), chain.transition[newest]),
        )
    return dataset.assign(
        hidden_impact=("series", impact),
        transition=(_SQUARE, chain.transition[newest, newest]),
        state_noise=(_SQUARE, chain.noise[newest, newest]),
        last_state=(square[0], belief.means[-1]),
        last_covariance=(square, belief.covariances[-1]),
        **feedback.variables(lags),
    ).assign_coords(factor=np.arange(1, loadings.shape[1] // lags + 1))


class HiddenGLARPFit(DriverFit):
    """The fit of a `HiddenGLARP`.

    Its forecasts filter the states forward, and their bands include what is not known of them.

    `coef`, `edges()` and `scores()` are net of the drivers. `drivers` are the smoothed states, `loadings` are
    B, and `hidden_impact` is the standard deviation of B z. `objective_trace` is the negative evidence bound
    plus the penalty.
    """

    @property
    def n_factors(self) -> int:
        """The number of hidden drivers."""
        return self._dataset.sizes["factor"]

    @property
    def transition(self) -> xr.DataArray:
        """(factor, other_factor): D, the effect on each driver of the others, one step back."""
        return self._dataset["transition"].assign_coords(other_factor=self._dataset["factor"].values)

    @property
    def lagged_loadings(self) -> xr.DataArray:
        """(lag, target, factor): B_l, from lag 0, which is `loadings`, to `driver_lags` − 1."""
        return self._by_lag(self._loadings[self._targets], self.loadings, first=0)

    @property
    def lagged_transition(self) -> xr.DataArray:
        """(lag, factor, other_factor): D_l, from lag 1, which is `transition`, to `driver_lags`."""
        return self._by_lag(self._chain.transition[:: self._driver_lags], self.transition, first=1)

    @property
    def feedback(self) -> xr.DataArray:
        """(lag, factor, source): C_l, the effect of φ(x_{t−l}) on z_{t+1}. It is 0 without `feedback`."""
        kernels, labels = self._dataset["kernel"].values, self._dataset["series"].values
        weights = self._feedback.over_all(len(kernels) * len(labels))[:: self._driver_lags]
        by_lag = np.einsum("kl,fks->lfs", kernels, weights.reshape(self.n_factors, len(kernels), len(labels)))
        coords = {
            "lag": np.arange(1, len(by_lag) + 1),
            "factor": self._dataset["factor"].values,
            "source": labels,
        }
        return xr.DataArray(by_lag, coords, tuple(coords), name="feedback")

    def stability(self) -> Stability:
        """Whether paths stay in bounds. Where series act back, the loop through the drivers is judged too."""
        if not self._acting_back.any():
            return super().stability()
        self._require_future_of(np.flatnonzero(self._acting_back))
        loop = (self._loadings, self._chain, self._feedback)
        return feedback_stability(self, lambda weights, kernels: loop_radius(weights, kernels, *loop))

    def _by_lag(self, by_state: Array, like: xr.DataArray, first: int) -> xr.DataArray:
        lags = self._driver_lags
        values = by_state.reshape(*like.shape, lags).transpose(2, 0, 1)
        return like.expand_dims(lag=first + np.arange(lags)).copy(data=values)

    def _drivers_of(self, work: Work, data: xr.DataArray, causal: bool) -> Array:
        return self._infer(work, self._seen(work), data, causal)[0].means.T

    def _predictor(self, work: Work, data: xr.DataArray) -> tuple[Array, Array]:
        if not self.n_factors:
            return super()._predictor(work, data)
        seen, loadings = self._seen(work), self._loadings[self._targets]
        before = self._infer(work, seen, data, causal=True)[0]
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
        means, covariances = self._infer(work, seen, data, causal=False)[0]
        shocks = np.random.default_rng(0).standard_normal((*means.shape, 1))
        drivers = means + (np.linalg.cholesky(covariances) @ shocks)[..., 0]
        return np.concatenate(map_blocks(_known_part, seen)) + self._loadings[self._targets] @ drivers.T

    def _drive(self, future: Future, rng: np.random.Generator) -> Drive | None:
        if not self.n_factors:
            return None
        stored, chain, feedback, loadings = self._dataset, self._chain, self._feedback, self._loadings
        mean, covariance = stored["last_state"].values, stored["last_covariance"].values
        push = feedback.weights @ np.asarray(stored.get("last_feedback", np.zeros(len(feedback.columns))))
        # An amount that was added to a series is no evidence of the drivers.
        if (history := future.pairing.unchanged if future.pairing else future.history) is not None:
            mean, covariance, push = np.zeros(len(mean)), np.eye(len(mean)), np.zeros(len(mean))
            if len(history) > self._terms.lags:
                work = self._work(history)
                after = self._infer(work, self._seen(work), history, causal=True)[1]
                mean, covariance = after.means[-1], after.covariances[-1]
                push = push if (pushes := self._pushes(work)) is None else pushes[-1]

        def draw(covariance: Array) -> Array:
            return np.linalg.cholesky(covariance) @ rng.standard_normal((len(covariance), future.paths))

        states, pushed = mean[:, None] + draw(covariance), np.tile(push[:, None], future.paths)

        def drive(terms: Array) -> Array:
            states[:] = chain.transition @ states + pushed
            states[:: self._driver_lags] += draw(stored["state_noise"].values)
            pushed[:] = feedback.push(terms)
            return loadings @ states

        return drive

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        if self.n_factors and self._driver_lags > 1:
            facts["hidden drivers"] += f", with {self._driver_lags} lags"
        if self.n_factors and cast(Any, self.model).feedback:
            facts["acting back"] = name_some(self._dataset["series"].values[self._acting_back]) or "no series"
        return facts

    @property
    def _driver_lags(self) -> int:
        return self._dataset.sizes.get("state", 0) // max(self.n_factors, 1) or 1

    @property
    def _loadings(self) -> Array:
        return self._dataset.get("state_loadings", self._dataset["loadings"]).values

    @property
    def _chain(self) -> Chain:
        stored = self._dataset
        weights = stored.get("state_transition", stored["transition"])
        return Chain.with_lags(weights.values, stored["state_noise"].values)

    @property
    def _feedback(self) -> Feedback:
        return Feedback.stored_in(self._dataset, self._driver_lags)

    @property
    def _acting_back(self) -> Array:
        """(series): whether it acts on the drivers."""
        n_series = self._dataset.sizes["series"]
        return np.isin(np.arange(n_series), self._feedback.columns % n_series)

    @property
    def _acting(self) -> Array:
        return super()._acting | self._acting_back

    def _pushes(self, work: Work) -> Array | None:
        """(row, state): what each row's terms add to the next states. None without feedback."""
        if not len((feedback := self._feedback).columns):
            return None
        return map_blocks(acting_terms, [work.regression], feedback)[0] @ feedback.weights.T

    def _seen(self, work: Work) -> list[Any]:
        """Handles on each block's problem, its η less the drivers, and its loadings."""
        fitted = share((self._estimates, self._loadings))
        return [hold(_observe, block, work.regression, fitted) for block in work.blocks]

    def _infer(self, work: Work, seen: list[Any], data: xr.DataArray, causal: bool) -> tuple[Belief, Belief]:
        """Each row's states before and after its own values if `causal`, else twice the smoothed ones.

        A round expands each step's losses at its last answer, and so needs one pass, not one a step.
        A filtered answer rests on no later step in any round.
        """
        first = segment_starts(data)[self._terms.shift :]
        first[0] = True
        loadings, pushes = self._loadings[self._targets], self._pushes(work)
        shape = (len(first), loadings.shape[1])
        latest: list[Belief] = []
        scales = (self.model._family, loadings, np.nan_to_num(self.dispersion.values, nan=1.0))

        def step(state: State) -> State:
            old = Belief(state["means"], state["covariances"])
            sums: Any = (self._chain, old.means, *sum_blocks(_step_sums, seen, share(old)), first, pushes)
            latest[:] = filter_states(*sums)[:2] if causal else [smooth_states(*sums).belief] * 2
            new = latest[1]._replace(means=limit_step(old.means, latest[1].means, *scales))
            moved = max(np.abs(one - other).max() for one, other in zip(old, new, strict=True))
            return new._asdict() | ({"status": "converged"} if moved < _SETTLED else {})

        start = Belief(np.zeros(shape), np.zeros((*shape, shape[1])))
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
