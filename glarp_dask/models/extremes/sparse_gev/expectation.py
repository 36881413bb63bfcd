"""The E-steps: the hidden locations given the data.

Each series is standardised, and its noise centred: the hidden value is the mean of x, not its location,
so that a change of σ or ξ leaves the level alone. Cells are (series, time).
"""

from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.families.gev import standard_mean
from glarp_dask.solvers.gev import particles
from glarp_dask.solvers.gev.hidden_location import MarginalLikelihood, gaussian_sites, marginal_likelihood
from glarp_dask.solvers.statespace.hidden_var import Autoregression, Posterior, smooth

_BLOCK_CELLS = 50_000
_DIFFERENCE_STEP = 1e-6


class Cells(NamedTuple):
    values: Array  # the threshold where censored
    censored: Array


class Noise(NamedTuple):
    """σ and ξ of each series."""

    scale: Array
    xi: Array

    @property
    def mean(self) -> Array:
        return self.scale * standard_mean(self.xi)


class Cavities(NamedTuple):
    """What everything but its own observation says of each hidden value, and the latest posterior mean."""

    mean: Array
    variance: Array
    guess: Array

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Cavities":
        return cls(np.zeros(shape), np.ones(shape), np.zeros(shape))


class Expectations(NamedTuple):
    posterior: Posterior
    noise_scores: Array  # (2, series, time): each cell's share in the gradient of log p(x) by log σ and ξ
    cavities: Cavities


class Variational:
    """A Gaussian posterior whose factors match each cell's moments (expectation propagation)."""

    def __init__(self, cells: Cells) -> None:
        self._slices = series_parts(cells)
        self._blocks = [share(Cells(cells.values[rows], cells.censored[rows])) for rows in self._slices]

    def __call__(self, model: Autoregression, noise: Noise, cavities: Cavities) -> Expectations:
        """One sweep from `cavities`. Repeating it converges."""
        precision, shift = self._map(_sites, noise, cavities)
        posterior = smooth(model, precision, shift, cavities.guess)
        mean, variance = posterior.mean, posterior.variance
        kept = np.maximum(1 - precision * variance, 1e-12)
        correction = (precision * mean - shift) * variance / kept
        cavities = Cavities(mean + correction, variance / kept, mean)
        log_likelihood, *scores = self._map(_scores, noise, cavities)
        # Each Gaussian factor's integral against its cavity is replaced by that of the true likelihood.
        approximations = (
            np.log(kept) + mean * (2 * shift - precision * mean) - correction**2 / cavities.variance
        ) / 2
        evidence = posterior.log_evidence + float((log_likelihood - approximations).sum())
        return Expectations(posterior._replace(log_evidence=evidence), np.array(scores), cavities)

    def settled(self, model: Autoregression, noise: Noise, cavities: Cavities) -> Expectations:
        for _ in range(30):
            found = self(model, noise, cavities)
            if np.abs(found.cavities.guess - cavities.guess).max() < 1e-3:
                break
            cavities = found.cavities
        return found

    def _map(self, function: Any, noise: Noise, cavities: Cavities) -> Array:
        tasks = [
            (
                block,
                Noise(*(part[rows, None] for part in noise)),
                cavities.mean[rows],
                cavities.variance[rows],
            )
            for block, rows in zip(self._blocks, self._slices, strict=True)
        ]
        return np.concatenate(map_blocks(function, tasks), axis=1)


class Particle(NamedTuple):
    """The posterior from sampled paths. Every call uses the same random numbers."""

    cells: Cells
    n_particles: int
    seed: int

    def __call__(self, model: Autoregression, noise: Noise, cavities: Cavities) -> Expectations:
        values, censored = self.cells
        try:
            paths, evidence = particles.sample_paths(
                model, values + noise.mean[:, None], censored, *noise, self.n_particles, self.seed
            )
        except particles.CollapseError as error:
            raise InputError(
                f"No particle can explain row {error.args[0] + 1:,}. Give more `particles`, or use the "
                "variational `e_step`."
            ) from None

        def log_likelihood_at(log_factor: float, xi_change: float) -> Array:
            moved = Noise(noise.scale[:, None] * np.exp(log_factor), noise.xi[:, None] + xi_change)
            return particles.log_likelihood(values + moved.mean - paths, *moved, censored)

        changes = np.array(
            [log_likelihood_at(_DIFFERENCE_STEP, 0), log_likelihood_at(0, _DIFFERENCE_STEP)]
        ) - log_likelihood_at(0, 0)
        scores = np.where(np.isfinite(changes), changes, 0).mean(axis=1) / _DIFFERENCE_STEP
        return Expectations(particles.path_moments(model, paths, evidence), scores, cavities)


def series_parts(cells: Cells) -> list[slice]:
    return cut(len(cells.values), _BLOCK_CELLS // cells.values.shape[1])


def centred_reading(excess: Array, variance: Array, noise: Noise, censored: Array) -> MarginalLikelihood:
    """`marginal_likelihood` for noise of mean zero."""
    reading = marginal_likelihood(excess + noise.mean, variance, *noise, censored)
    mean_by_xi = noise.scale * (standard_mean(noise.xi + 1e-3) - standard_mean(noise.xi - 1e-3)) / 2e-3
    return reading._replace(
        by_log_scale=reading.by_log_scale - reading.slope * noise.mean,
        by_xi=reading.by_xi - reading.slope * mean_by_xi,
    )


def _sites(task: tuple[Cells, Noise, Array, Array]) -> Array:
    cells, noise, mean, variance = task
    reading = centred_reading(cells.values - mean, variance, noise, cells.censored)
    return np.array(gaussian_sites(reading, mean, variance))


def _scores(task: tuple[Cells, Noise, Array, Array]) -> Array:
    cells, noise, mean, variance = task
    reading = centred_reading(cells.values - mean, variance, noise, cells.censored)
    return np.array([reading.log_likelihood, reading.by_log_scale, reading.by_xi])
