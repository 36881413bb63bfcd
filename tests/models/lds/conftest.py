import numpy as np
import pytest


@pytest.fixture
def two_states():
    """Data (steps, series) with transition diag(0.9, 0.5), standard normal loadings and noise of s.d. 0.5."""

    def draw(n_steps, n_series, seed=0, moved=0.0, decay=(0.9, 0.5)):
        loadings = np.random.default_rng(n_series).standard_normal((n_series, 2))
        rng = np.random.default_rng([seed, n_steps])
        states = rng.standard_normal((n_steps, 2))
        states[0] += moved
        for step in range(1, n_steps):
            states[step] += np.multiply(decay, states[step - 1])
        return states @ loadings.T + 0.5 * rng.standard_normal((n_steps, n_series))

    return draw
