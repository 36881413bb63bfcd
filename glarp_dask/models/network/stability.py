"""Whether a linear recursion over lags dies away."""

from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._typing import Array

_LARGEST_DENSE = 500
_POWER_STEPS = 400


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
