"""What Hall, Raskutti and Willett prove of the chain x_{t+1} ~ p(ν + A x_t).

Inference of High-dimensional Autoregressive Generalized Linear Models: Theorem 1 and Lemma 2.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.models.glarp.parameters import GLARPParameters

_MIXED = 0.01  # in total variation
_LOST_TAIL = 1e-9
_MOST_STATES = 2**20


class MarkovChain(NamedTuple):
    family: str
    weights: Any  # A, CSR
    intercept: Array  # ν

    @property
    def is_symmetric_counts(self) -> bool:
        return self.family != "gaussian" and bool(abs(self.weights - self.weights.T).max() < 1e-12)

    def log_partition(self, eta: Array) -> Array:
        return np.exp(eta) if self.family == "poisson" else np.logaddexp(0, eta)


def plain_chain(fit: GLARPParameters) -> MarkovChain | None:
    """The fit as that chain, if it is one: one lag of the raw values, and for Poisson no positive weight."""
    model, stored = fit.model, fit._dataset
    intercept = stored["intercept"].values
    plain = (
        model.family in ("gaussian", "bernoulli", "poisson")
        and model.transform == "identity"
        and stored["kernel"].values.tolist() == [[1.0]]
        and model.exposure is None
        and model.link == "log"
        and "memory_coef" not in stored
        and not (stored.sizes["input"] or stored.sizes.get("factor"))
        and np.isfinite(intercept).all()
        and (model.family != "poisson" or fit._weights.max() <= 0)
    )
    return MarkovChain(model.family, fit._weights, intercept) if plain else None


def log10_error_bound(fit: GLARPParameters, values: Array) -> float:
    """Theorem 1 for a path (time, series) of the fit: ‖Â − A‖² ≤ 144 s λ² / (σ ω)². NaN if it does not apply.

    λ is the least that the theorem allows on this path, 2 max |Σ_t (x_{t+1} − mean) x_t′| / T. Every step is
    used (ξ = 1), so U is the largest value. σ bounds the loss's curvature and ω the design's, from below.
    """
    chain = plain_chain(fit)
    if chain is None or not chain.weights.nnz:
        return np.nan
    weights, intercept, past = chain.weights, chain.intercept, values[:-1]
    errors = values[1:] - fit.model._family.mean(intercept + past @ weights.T, 1.0)
    penalty = 2 * max(
        np.abs(errors[:, top : top + 256].T @ past).max() for top in range(0, len(intercept), 256)
    )
    reach, level = np.diff(weights.indptr).max() * abs(weights).max(), np.abs(intercept).max()
    if chain.family == "gaussian":
        log_sigma, log_omega = 0.0, 2 * np.log(fit._dataset["dispersion"].values.min())
    elif chain.family == "bernoulli":
        log_sigma, log_omega = (-np.logaddexp(np.log(3), level + times * reach) for times in (9, 1))
    else:
        reach *= values.max()
        log_sigma, log_omega = -level - 9 * reach, np.log(0.8) + intercept.min() - reach
    with np.errstate(divide="ignore"):
        return float(
            (np.log(144 * weights.nnz * (penalty / len(past)) ** 2) - 2 * (log_sigma + log_omega))
            / np.log(10)
        )


def log10_mixing_steps(fit: GLARPParameters) -> float | None:
    """Lemma 2: a symmetric, inhibitory chain is within (1 − e^{−2 M Z(ν_max)})^t of its limit at step t."""
    chain = plain_chain(fit)
    if chain is None or not chain.is_symmetric_counts or chain.weights.max() > 0:
        return None
    exponent = 2 * len(chain.intercept) * float(chain.log_partition(chain.intercept.max()))
    log_rate = -exponent if exponent > 30 else np.log(-np.log1p(-np.exp(-exponent)))
    return float((np.log(-np.log(_MIXED)) - log_rate) / np.log(10))


def stationary_distribution(fit: GLARPParameters) -> pd.Series:
    """Lemma 2: π(x) ∝ exp(ν′x + Σ_m Z(ν_m + a_m′x)) / Π x_m!, with an index level for each series.

    Poisson counts end where less than 1e-9 of a series' chance is left.
    """
    chain = plain_chain(fit)
    if chain is None or not chain.is_symmetric_counts:
        raise InputError(
            "The stationary distribution is known only for a Bernoulli or an inhibitory Poisson network with "
            "symmetric weights, one lag, transform='identity' and no inputs. For others, use `simulate`."
        )
    sizes = fit.model._family.quantile(1 - _LOST_TAIL, chain.intercept, 1.0).astype(int) + 1
    if (power := np.log10(sizes).sum()) > np.log10(_MOST_STATES) + 1e-9:
        raise InputError(f"This network has about 10^{power:.0f} states, too many to list. Use `simulate`.")
    states = np.indices(sizes).reshape(len(sizes), -1)
    log_chance = chain.intercept @ states - special.gammaln(states + 1).sum(axis=0)
    log_chance += chain.log_partition(chain.intercept[:, None] + chain.weights @ states).sum(axis=0)
    index = pd.MultiIndex.from_arrays(list(states), names=list(fit._dataset["series"].values.astype(str)))
    return pd.Series(special.softmax(log_chance), index, name="probability")
