"""Whether a linear recursion over lags dies away."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array

_LARGEST_DENSE = 500
_POWER_STEPS = 400


@dataclass(frozen=True)
class Stability:
    """Whether a model's paths stay in bounds.

    The rule depends on the model:

    - A Gaussian or Gumbel GLARP, Sparse-GEV, the copula and the LDS are stable if the spectral radius is
      below 1, and only then. A low-rank part is included.
    - Transfer entropy is judged likewise, on its least-squares weights.
    - Bernoulli and binomial networks, and counts with `transform="clip"`, are always stable.
    - Counts with no positive weight are always stable.
    - Counts with `log1p` are stable if the positive weights alone have a spectral radius below 1.
    - Any other counts as stable if none of up to 20 simulated paths of 1,000 steps runs away. `proven` is
      then False.

    With raw counts and a loop of positive weights, one large count can start an explosion, however long the
    simulated paths survive.

    `log10_mixing_steps` is given for a symmetric network with a known `stationary_distribution`. If no weight
    is positive, M series are within (1 − e^(−2 M Z(max ν)))ᵗ of that distribution after t steps, in total
    variation, where ν is the intercept and Z the log partition function. The bound grows exponentially with
    M; estimation does not have to wait for it.
    """

    stable: bool
    """The verdict."""
    proven: bool
    """False if `stable` only says what simulated paths did."""
    reason: str
    """The grounds for the verdict, in words."""
    spectral_radius: float | None = None
    """The growth per step of the linear recursion that decides or bounds it, if there is one."""
    log10_mixing_steps: float | None = None
    """For a symmetric, inhibitory network of counts: a bound on the steps that it takes to come within 0.01
    of its stationary distribution, in total variation."""

    def __str__(self) -> str:
        verdict = ("Stable" if self.stable else "Unstable") + ("" if self.proven else " in simulation")
        if (power := self.log10_mixing_steps) is None:
            return f"{verdict}: {self.reason}."
        steps = f"{np.ceil(10**power):,.0f}" if power < 6 else f"10^{power:.1f}"
        return f"{verdict}: {self.reason}. It forgets its start within {steps} steps at the most."


def linear_stability(radius: float) -> Stability:
    reason = f"the spectral radius is {radius:.4g}, {'' if radius < 1 else 'not '}below 1"
    return Stability(radius < 1, True, reason, radius)


def spectral_radius(weights: Any, kernels: Array) -> float:
    """The growth per step of x_t = Σ_k W_k Σ_l kernels[k, l − 1] x_{t−l}, with `weights` = [W_1 … W_K].

    That is the largest modulus among the companion matrix's eigenvalues. For a large model it is estimated
    from the growth of a random start, which unlike an eigensolver cannot fail to converge.
    """
    n_series, lags = weights.shape[0], kernels.shape[1]
    top = sparse.csr_array(weights) @ sparse.kron(kernels, sparse.eye_array(n_series), format="csr")
    size = n_series * lags
    companion = (
        sparse.vstack([top, sparse.eye_array(size - n_series, size)], format="csr") if lags > 1 else top
    )
    if size <= _LARGEST_DENSE:
        return float(np.abs(np.linalg.eigvals(companion.toarray())).max())
    state, growth = np.random.default_rng(0).standard_normal(size), []
    for _ in range(_POWER_STEPS + 4 * lags):
        state = companion @ state
        growth.append(np.linalg.norm(state))
        if growth[-1] == 0:
            return 0.0
        state /= growth[-1]
    return float(np.exp(np.log(growth[len(growth) // 2 :]).mean()))


def warn_if_unstable(radius: float) -> None:
    if radius > 1:
        warn(f"The model is unstable (spectral radius {radius:.3g}): forecasts grow without end.")
