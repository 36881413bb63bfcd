"""The E-steps: the hidden locations given the data.

Each series is standardised, and its noise centred: the hidden value is the mean of x, not its location,
so that a change of σ or ξ leaves the level alone. Cells are (series, time).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut_by_work
from glarp_dask.engine.tasks import hold, hold_blocks, map_blocks, share
from glarp_dask.families.gev import standard_mean
from glarp_dask.solvers.gev import particles
from glarp_dask.solvers.gev.hidden_location import MarginalLikelihood, gaussian_sites, marginal_likelihood
from glarp_dask.solvers.statespace.hidden_var import Autoregression, Posterior, smooth

_BLOCK_CELLS = 50_000
_SECONDS_A_CELL = 1e-6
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
    """A Gaussian posterior whose factors match each cell's moments (expectation propagation).

    `cells`, the cavities and the `Expectations` are handles: whatever has an entry for each cell stays on
    the workers.
    """

    def __init__(self, cells: Any, shape: tuple[int, ...]) -> None:
        self._cells, self._shape = cells, shape
        seconds, most = _SECONDS_A_CELL * shape[0] * shape[1], max(1, _BLOCK_CELLS // shape[1])
        self._slices = cut_by_work(shape[0], seconds, least=max(1, most // 4), most=most)

    @classmethod
    def of(cls, cells: Cells) -> "Variational":
        return cls(share(cells), cells.values.shape)

    def __call__(self, model: Autoregression, noise: Noise, cavities: Any) -> Any:
        """One sweep from `cavities`. Repeating it converges."""
        sites = hold_blocks(_sites, self._slices, self._cells, noise, cavities)
        swept = hold(_sweep, model, sites, cavities)
        return hold(_with_scores, swept, hold_blocks(_scores, self._slices, self._cells, noise, swept))

    def settled(self, model: Autoregression, noise: Noise) -> Any:
        cavities = hold(Cavities.blank, self._shape)
        for _ in range(30):
            found = self(model, noise, cavities)
            if map_blocks(_movement, [found], cavities)[0] < 1e-3:
                break
            cavities = hold(cavities_of, found)
        return found


def cavities_of(found: Expectations) -> Cavities:
    return found.cavities


def _movement(found: Expectations, before: Cavities) -> float:
    return float(np.abs(found.cavities.guess - before.guess).max())


def _sweep(model: Autoregression, sites: list[Array], before: Cavities) -> Expectations:
    """The scores are yet to come, and the evidence still lacks the cells' true likelihoods."""
    precision, shift = np.concatenate(sites, axis=1)
    posterior = smooth(model, precision, shift, before.guess)
    mean, variance = posterior.mean, posterior.variance
    kept = np.maximum(1 - precision * variance, 1e-12)
    correction = (precision * mean - shift) * variance / kept
    cavities = Cavities(mean + correction, variance / kept, mean)
    # Each Gaussian factor's integral against its cavity is replaced by that of the true likelihood.
    approximations = np.log(kept) + mean * (2 * shift - precision * mean) - correction**2 / cavities.variance
    evidence = posterior.log_evidence - float(approximations.sum()) / 2
    return Expectations(posterior._replace(log_evidence=evidence), np.zeros(0), cavities)


def _with_scores(swept: Expectations, parts: list[Array]) -> Expectations:
    terms, posterior = np.concatenate(parts, axis=1), swept.posterior
    evidence = posterior.log_evidence + float(terms[0].sum())
    return Expectations(posterior._replace(log_evidence=evidence), terms[1:], swept.cavities)


@dataclass(frozen=True)
class Particle:
    """The posterior from sampled paths. Every call uses the same random numbers. Handles are as above."""

    cells: Any
    n_particles: int
    seed: int

    def __call__(self, model: Autoregression, noise: Noise, cavities: Any) -> Any:
        return hold(replace(self, cells=None)._sample, self.cells, model, noise, cavities)

    def _sample(self, cells: Cells, model: Autoregression, noise: Noise, cavities: Cavities) -> Expectations:
        values, censored = cells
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


def centred_reading(excess: Array, variance: Array, noise: Noise, censored: Array) -> MarginalLikelihood:
    """`marginal_likelihood` for noise of mean zero."""
    reading = marginal_likelihood(excess + noise.mean, variance, *noise, censored)
    mean_by_xi = noise.scale * (standard_mean(noise.xi + 1e-3) - standard_mean(noise.xi - 1e-3)) / 2e-3
    return reading._replace(
        by_log_scale=reading.by_log_scale - reading.slope * noise.mean,
        by_xi=reading.by_xi - reading.slope * mean_by_xi,
    )


def _reading(rows: slice, cells: Cells, noise: Noise, cavities: Cavities) -> MarginalLikelihood:
    own = Noise(*(part[rows, None] for part in noise))
    excess = cells.values[rows] - cavities.mean[rows]
    return centred_reading(excess, cavities.variance[rows], own, cells.censored[rows])


def _sites(rows: slice, cells: Cells, noise: Noise, cavities: Cavities) -> Array:
    reading = _reading(rows, cells, noise, cavities)
    return np.array(gaussian_sites(reading, cavities.mean[rows], cavities.variance[rows]))


def _scores(rows: slice, cells: Cells, noise: Noise, swept: Expectations) -> Array:
    reading = _reading(rows, cells, noise, swept.cavities)
    return np.array([reading.log_likelihood, reading.by_log_scale, reading.by_xi])
