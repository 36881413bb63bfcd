"""Random sparse networks under hidden drivers, and data from them."""

from typing import Any

import numpy as np
from pydantic import Field
from scipy.linalg import solve_discrete_lyapunov

from glarp_dask._core.limits import Cost
from glarp_dask._core.types import Array
from glarp_dask.models.core.model import Strength
from glarp_dask.models.glarp.hidden.feedback import Feedback
from glarp_dask.models.glarp.hidden.fit import HiddenGLARPFit, with_states
from glarp_dask.models.glarp.hidden.model import HiddenGLARP
from glarp_dask.models.glarp.plain.simulator import GLARPSimulator
from glarp_dask.solvers.statespace.laplace import Belief, Chain

_ACTING_BACK = 3
_STEPS_FOR_MEANS = 200


class HiddenGLARPSimulator(GLARPSimulator):
    """A random sparse network that a few slow, hidden drivers act on, and data from it."""

    n_series: int = Field(default=60, ge=1, description="Number of series.")
    n_factors: int = Field(default=1, ge=0, description="Number of hidden drivers.")
    persistence: float = Field(
        default=0.9,
        gt=-1,
        lt=1,
        description="Each driver's lag-1 autocorrelation, or the sum of its weights over several lags.",
    )
    strength: Strength = Field(
        default=0.9, description="The typical standard deviation of the drivers' part of η."
    )
    driver_lags: int = Field(
        default=1, ge=1, le=10, description="How many successive values of the drivers act."
    )
    feedback: Strength = Field(
        default=0.0,
        description="The weight with which each of three series acts back on a driver, and damps it.",
    )

    def _cost(self) -> Cost:
        size, steps = self.n_factors * self.driver_lags, self.burn_in + self.n_steps
        n_bytes = 32 * size * (self.n_series + steps + 2 * size)
        return super()._cost().plus(n_bytes, 1e-9 * size * (size**2 + steps * (size + self.n_series)))

    def _network(self, rng: np.random.Generator) -> Any:
        plain, count, lags = super()._network(rng), self.n_factors, self.driver_lags
        size = count * lags
        loadings = rng.normal(0, self.strength / np.sqrt(max(size, 1)), (self.n_series, size))
        own, variance = np.full((1, lags), self.persistence / lags), 1 - self.persistence**2
        covariance = np.eye(1)
        if lags > 1:
            covariance = solve_discrete_lyapunov(*Chain.with_lags(own, np.eye(1)))
            variance = 1 / covariance[0, 0]
        chain = Chain.with_lags(np.kron(np.eye(count), own), variance * np.eye(count))
        belief = Belief(np.zeros((1, size)), np.kron(np.eye(count), covariance / covariance[0, 0])[None])
        feedback = self._feedback(plain, loadings, rng) if self.feedback and count else Feedback.none(size)
        dataset = plain._dataset.assign(
            loadings=(("series", "factor"), loadings),
            loading_ridge=(("series", "factor"), np.zeros(loadings.shape)),
            drivers=(("time", "factor"), np.zeros((0, size))),
            objective_trace=("iteration", np.zeros(0)),
        )
        options = {name: getattr(plain.model, name) for name in plain.model.model_fields_set}
        model = HiddenGLARP(n_factors=count, driver_lags=lags, feedback=bool(self.feedback), **options)
        return HiddenGLARPFit(model, with_states(dataset, lags, chain, belief, feedback))

    def _feedback(self, plain: Any, loadings: Array, rng: np.random.Generator) -> Feedback:
        """Each weight has the sign that opposes the series' loading, since a slow driver easily runs away."""
        weights, lags = np.zeros(loadings.T.shape), self.driver_lags
        for state in range(0, len(weights), lags):
            sources = rng.choice(self.n_series, min(_ACTING_BACK, self.n_series), replace=False)
            weights[state, sources] = -self.feedback * np.sign(
                loadings[sources, state : state + lags].sum(axis=1)
            )
        columns = np.flatnonzero(weights.any(axis=0))
        usual = plain._terms.phi(plain.simulate(_STEPS_FOR_MEANS).values).mean(axis=0)
        return Feedback(columns, usual[columns], weights[:, columns])
