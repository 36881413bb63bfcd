"""The paths of an average for a what-if, each of which follows one member.

The calibration is left out. It widens every band after a surprise anywhere, which would pass for an effect.
"""

from collections.abc import Sequence

import numpy as np

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.evaluate.auto.average import member_shares
from glarp_dask.evaluate.auto.moments import moments_of
from glarp_dask.families.predictive import Simulated
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.forecasts import Future, PairedOptions, normal
from glarp_dask.models.core.what_if import paired_paths


def mixed_paths(members: Sequence[Fit], weights: Array, future: Future) -> Simulated:
    """Members get paths in proportion to `weights` (step, member), and stand in for one that has none."""
    n_series = members[0].status.size
    future.require_room_for_paths(n_series)
    options = PairedOptions(
        horizon=len(future.times), paths=future.paths, seed=future.seed, pairing=future.pairing
    )
    means, draws = np.full((len(members), len(weights), n_series), np.nan), {}
    for number, fit in enumerate(members):
        if number and not weights[:, number].any():
            continue
        with collect_warnings(quiet=True):
            try:
                forecast = fit._predictive_ahead(options, future.history)[0]
            except InputError:
                if not number:  # the first member needs the least of the data
                    raise
                continue
        means[number] = moments_of(forecast).mean
        draws[number] = paired_paths(forecast, options, n_series).paths[: future.paths]
    shares = member_shares(means, weights.T[..., None])
    places = np.random.default_rng(future.seed).permutation(future.paths)[:, None, None] + 0.5
    paths, starts = np.full((future.paths, *means.shape[1:]), np.nan), shares.cumsum(axis=0) - shares
    for number, drawn in draws.items():
        paths = np.where((places >= future.paths * starts[number]) & (shares[number] > 0), drawn, paths)
    mean = (shares * np.nan_to_num(means)).sum(axis=0)
    return Simulated(normal(paths - paths.mean(axis=0) + mean, np.zeros(())), paths)
