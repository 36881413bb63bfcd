"""Whether a GLARP's feedback can run away. Only with additive noise does the spectral radius settle that."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.types import Array
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.network.stability import Stability, linear_stability, spectral_radius
from glarp_dask.models.glarp.covariates import Covariates
from glarp_dask.models.glarp.parameters import GLARPParameters
from glarp_dask.models.glarp.recursion import Recursion
from glarp_dask.models.glarp.theory import log10_mixing_steps

_FAR = 1000  # times the size of the values that were seen
_STEPS, _MOST_PATHS, _CELLS = 1000, 20, 5_000_000


def feedback_stability(
    fit: GLARPParameters, loop_radius: Callable[[sparse.csr_array, Array], float] | None = None
) -> Stability:
    """Inputs and hidden states come from outside and stay in bounds, so only the feedback is judged.

    If the series act back on the states, `loop_radius` takes the place of `spectral_radius`.
    """
    stored = fit._dataset
    if len(unfitted := np.setdiff1d(stored["edge_source"].values, fit._targets)):
        raise InputError(
            f"Stability depends on what drives {name_some(stored['series'].values[unfitted])}, which were "
            "not among the `targets`. Fit all series."
        )
    recursion = replace(fit._recursion, weights=fit._feedback_weights)
    if recursion.is_linear:
        return linear_stability((loop_radius or spectral_radius)(recursion.weights, recursion.terms.kernels))
    if loop_radius:
        return _by_simulation(recursion, fit, driven=True)
    verdict = _proof(recursion) or _by_simulation(recursion, fit)
    return replace(verdict, log10_mixing_steps=log10_mixing_steps(fit))


def _proof(recursion: Recursion) -> Stability | None:
    """A reason why the recursion must be stable, if one is known."""
    family, terms, weights = recursion.family, recursion.terms, recursion.weights
    if family.name in ("bernoulli", "binomial"):
        return Stability(True, True, "its values are bounded")
    if recursion.background.columns is not None or recursion.background.additive or terms.curves:
        return None
    if family.has_units:
        return (
            Stability(True, True, "the feedback grows only like a logarithm")
            if terms.transform == "log1p"
            else None
        )
    if terms.transform == "clip":
        return Stability(True, True, "the clipped feedback is bounded")
    # Values are not negative, so only weights that can raise η matter.
    raising = weights.maximum(0) if terms.kernels.min() >= 0 else abs(weights)
    stirred = recursion.activity and recursion.background.input_coef[:, 0, -terms.count :].max() > 0
    if not raising.count_nonzero() and not stirred:
        return Stability(True, True, "no weight is positive, so no rate passes its baseline")
    if terms.transform != "log1p":
        return None
    # log(1 + x) grows like η, or η / ν, so a linear recursion bounds it. Activity grows like log η.
    gain = 1 / np.nan_to_num(recursion.dispersion, nan=1.0) if family.name == "com_poisson" else 1.0
    radius = spectral_radius(
        sparse.csr_array(raising.multiply(np.reshape(gain, (-1, 1)))), np.abs(terms.kernels)
    )
    reason = f"the positive weights have the spectral radius {radius:.4g}, below 1"
    return Stability(True, True, reason, radius) if radius < 1 else None


def _by_simulation(recursion: Recursion, fit: GLARPParameters, *, driven: bool = False) -> Stability:
    """Run paths from the series' typical values, and see whether any reaches the cap on η."""
    stored, n_series = fit._dataset, fit._dataset.sizes["series"]
    paths = int(np.clip(_CELLS // (_STEPS * n_series), 1, _MOST_PATHS))
    n_inputs = stored.sizes["input"] - recursion.activity * recursion.terms.count
    covariates = Covariates([], np.zeros((n_inputs, _STEPS)), np.zeros((1, 1)))
    past = np.tile(np.nan_to_num(stored["typical"].values), (recursion.terms.lags, 1))[..., None]
    if recursion.family.has_units:  # it has no cap of its own
        size = np.abs(stored["highest"].values) + np.abs(stored["typical"].values) + recursion.dispersion
        recursion = replace(recursion, ceiling=np.fmin(_FAR * size, recursion.ceiling))
    elif driven:  # in so many steps, drivers that are stable pass the cap of forecasts too
        higher = np.fmin(recursion.ceiling + np.log(_FAR), recursion.family.max_eta)
        recursion = replace(recursion, ceiling=higher)
    rng = np.random.default_rng(0)
    drive = fit._drive(Future(pd.RangeIndex(_STEPS), None, paths, 0), rng) if driven else None
    share = recursion.run(covariates, past, fit._memory(None), paths, rng, drive).capped_share
    reason = f"{round(share * paths)} of {paths} paths of {_STEPS:,} steps ran away"
    if (
        share == 0
        and recursion.terms.transform == "identity"
        and recursion.family.name in ("poisson", "negative_binomial", "com_poisson", "exponential")
    ):
        reason += ", but with raw values and positive weights one large count can start an explosion"
    return Stability(share == 0, False, reason)
