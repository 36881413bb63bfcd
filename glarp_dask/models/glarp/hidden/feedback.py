"""The series acting back on the drivers: which of their terms do, and the loop that this closes."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import sparse, special

from glarp_dask._core.types import Array
from glarp_dask.models.core.network.stability import spectral_radius
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.solvers.statespace.laplace import Chain

_LEVEL = 0.05  # the chance of any false term in one search
_ROWS_PER_TERM = 20
_MOST_TERMS = 100


class Feedback(NamedTuple):
    """The next states gain `weights` (state, k) times k `columns` of the design, less their `centres`."""

    columns: Array
    centres: Array
    weights: Array

    @classmethod
    def none(cls, n_states: int) -> Self:
        return cls(np.zeros(0, int), np.zeros(0), np.zeros((n_states, 0)))

    @classmethod
    def stored_in(cls, stored: xr.Dataset, lags: int) -> Self:
        if "feedback_weight" not in stored:
            return cls.none(stored.sizes["factor"] * lags)
        weights = np.kron(stored["feedback_weight"].values, np.eye(lags, 1))
        return cls(stored["feedback_column"].values, stored["feedback_centre"].values, weights)

    def variables(self, lags: int) -> dict[str, Any]:
        if not len(self.columns):
            return {}
        return {
            "feedback_column": ("feedback_term", self.columns),
            "feedback_centre": ("feedback_term", self.centres),
            "feedback_weight": (("factor", "feedback_term"), self.weights[::lags]),
        }

    def push(self, terms: Array) -> Array:
        """(state, path) from the terms (term · series, path)."""
        return self.weights @ (terms[self.columns] - self.centres[:, None])

    def over_all(self, n_columns: int) -> Array:
        """The weights as (state, term · series)."""
        weights = np.zeros((len(self.weights), n_columns))
        weights[:, self.columns] = self.weights
        return weights


def acting_terms(regression: Regression, feedback: Feedback) -> Array:
    """(row, k): the centred terms that act back. They are 0 where a row's past is not known."""
    centred = regression.design.columns(feedback.columns).T - feedback.centres
    return np.where(_has_past(regression)[:, None], centred, 0)


def with_more_terms(
    regression: Regression, feedback: Feedback, means: Array, shocks: Array, followed: Array
) -> Feedback:
    """Add, with weights of 0, the terms that foretell the drivers' next `shocks` (row, factor).

    This is forward selection by the score test, net of the states' `means` (row, state) and of the terms so
    far. A term acts on all drivers or on none, so the choice does not depend on their rotation. `followed`
    marks the rows whose segment goes on.
    """
    design, used = regression.design, _has_past(regression) & followed
    n_used, (centres, squares) = used.sum(), design.moments(used[None] / max(used.sum(), 1))
    known = np.column_stack([np.ones(len(used)), means, acting_terms(regression, feedback)])
    basis = np.linalg.qr(known * used[:, None])[0]
    spread = n_used * (squares[0] - centres[0] ** 2)
    left = n_used * squares[0] - (design.correlate(basis.T) ** 2).sum(axis=0)
    threshold = special.chdtri(shocks.shape[1], _LEVEL / design.n_columns)
    # The M-step has already fitted the shocks to the states. Taking out the states' means again would ignore
    # their variance, and credit it to every term that follows the drivers.
    shocks = (shocks - used @ shocks / max(n_used, 1)) * used[:, None]
    columns, products = list(feedback.columns), design.correlate(np.linalg.qr(shocks)[0].T)
    while len(columns) < min(_MOST_TERMS, n_used // _ROWS_PER_TERM):
        is_new = (spread > 0) & (left > 1e-6 * spread)
        scores = n_used * (products**2).sum(axis=0) / np.where(is_new, left, np.inf)
        if scores.max() < threshold:
            break
        columns.append(best := scores.argmax())
        new = design.columns(np.array([best]))[0] * used
        new -= basis @ (basis.T @ new)
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
        overlaps = design.correlate(basis[:, -1:].T)[0]
        products -= np.outer(products[:, best] / overlaps[best], overlaps)
        left -= overlaps**2
    weights = np.pad(feedback.weights, ((0, 0), (0, len(columns) - len(feedback.columns))))
    return Feedback(np.array(columns, int), centres[0, columns], weights)


def loop_radius(weights: Any, kernels: Array, loadings: Array, chain: Chain, feedback: Feedback) -> float:
    """The growth per step of x_t = W terms_t + B s_t together with s_{t+1} = F s_t + C terms_t.

    The states are taken as further series, whose last values are one more term.
    """
    n_series, n_states = loadings.shape
    of_terms = sparse.vstack([weights, sparse.csr_array(feedback.over_all(weights.shape[1]))])
    widened = sparse.kron(sparse.eye_array(len(kernels)), sparse.eye_array(n_series, n_series + n_states))
    of_states = sparse.csr_array(np.vstack([loadings, chain.transition]))
    blank = sparse.csr_array((n_series + n_states, n_series))
    joint = sparse.hstack([of_terms @ widened, blank, of_states])
    return spectral_radius(joint, np.vstack([kernels, np.eye(1, kernels.shape[1])]))


def _has_past(regression: Regression) -> Array:
    return regression.layout.has_history & ~regression.incomplete_rows
