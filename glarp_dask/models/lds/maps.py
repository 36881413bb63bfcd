"""The series' side of EM: passes that fit the loadings C and noise R, and sum what the smoother needs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import reduce_blocks, share
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.lds.dynamics import StateMoments
from glarp_dask.models.lds.gaps import Gaps
from glarp_dask.models.lds.scan import Centred, CentredScan, Totals
from glarp_dask.models.lds.smoothness import Neighbours


class Maps(NamedTuple):
    """y_t = C x_t + N(0, R), and the sums that hold the data's information on the states."""

    loadings: Array
    """(series, d), or no rows after a step in the Gram form, which does not need them."""
    noise: Array
    projected: Array
    """H = Y R⁻¹C, (time, d)."""
    information: Array
    """J = C′R⁻¹C over the series that each pattern has, (pattern, d, d)."""
    strength: Array
    """C′R⁻¹C over all series."""
    roughness: Array
    """C′LC, or zero without smoothness."""

    @classmethod
    def without_frames(cls, scan: Totals, loadings: Array, noise: Array) -> "Maps":
        """C and R before any data are projected on them."""
        whitened, size = loadings * np.sqrt(precision_of(scan, noise))[:, None], loadings.shape[1]
        strength = whitened.T @ whitened
        return cls(loadings, noise, np.empty((0, size)), np.empty((0, size, size)), strength, 0 * strength)

    def rotated(self, rotation: Array) -> "Maps":
        """The same model for the states `rotation`⁻¹ x."""
        loadings = self.loadings @ rotation.astype(self.loadings.dtype)
        squares = (rotation.T @ part @ rotation for part in (self.information, self.strength, self.roughness))
        return Maps(loadings, self.noise, self.projected @ rotation, *squares)


class CrossProducts(NamedTuple):
    """Σ E[y_t x_t′] (series, d), Σ E[y_t²] (series) and S = Σ E[x_t x_t′] over `n_frames` frames."""

    cross: Array
    squares: Array
    second: Array
    n_frames: int


class _Series(NamedTuple):
    """What a task knows of each series of its block."""

    usable: Array
    incomplete: Array
    squares: Array
    least_noise: Array
    noise: Array
    loadings: Array | None


@dataclass(frozen=True)
class _States:
    """X̂ in the frames that are used, Σ Cov(x_t) by pattern, and Σ E[x x′] + 2 ridge I with its inverse."""

    used: Array
    means: Array
    uncertainty: Array
    second: Array
    inverse: Array


@dataclass(frozen=True)
class _Patterns:
    examples: Array
    seen: Array

    @classmethod
    def of(cls, scan: CentredScan) -> "_Patterns":
        return cls(scan.examples, scan.seen[scan.examples])


def constant_term(scan: Totals, noise: Array) -> float:
    """½ Σ (y²/R + log 2πR) over the observed cells: −log p(Y) less the smoother's evidence."""
    counts, squares = scan.tally
    return 0.5 * float(np.sum(squares / noise + counts * np.log(2 * np.pi * noise), where=scan.usable))


def precision_of(scan: Totals, noise: Array) -> Array:
    return scan.usable / noise


def fit_maps(
    scan: CentredScan, moments: StateMoments, ridge: float, noise: Array, loadings: Array | None
) -> Maps:
    """The M-step for C and R, and the sums for the next E-step, in one pass.

    C = Y′X̂ (S + 2 ridge I)⁻¹. Missing cells take their expectations under `noise` and `loadings`.
    """
    series = _Series(scan.usable, scan.incomplete, scan.tally.squares, scan.least_noise, noise, loadings)
    states, patterns = _states(scan, moments, ridge)[0], _Patterns.of(scan)
    new_loadings: Array = np.empty((len(noise), moments.means.shape[1]), scan.dtype)
    new_noise = np.empty(len(noise))

    def sums() -> Iterable[tuple[Array, ...]]:
        results = scan.each(_fit_block, series, share(states), patterns)
        for part, (rows, variances, *parts) in zip(scan.columns, results, strict=True):
            new_loadings[part], new_noise[part] = rows, variances
            yield tuple(parts)

    return _gathered(new_loadings, new_noise, sums())


def fit_smooth_maps(
    scan: CentredScan,
    moments: StateMoments,
    ridge: float,
    noise: Array,
    loadings: Array | None,
    smoothness: float,
    neighbours: Neighbours,
) -> Maps:
    """Like `fit_maps` with ½ smoothness tr(C′LC S) added, which ties the blocks together: two passes."""
    sums = cross_products(scan, moments, ridge, noise, loadings)
    loadings, noise = smooth_regression(scan, sums, ridge, noise, loadings, smoothness, neighbours)
    return project(scan, loadings, noise)._replace(roughness=neighbours.roughness(loadings))


def cross_products(
    scan: CentredScan, moments: StateMoments, ridge: float, noise: Array, loadings: Array | None
) -> CrossProducts:
    """One pass. Missing cells take their expectations under `noise` and `loadings`."""
    series = _Series(scan.usable, scan.incomplete, scan.tally.squares, scan.least_noise, noise, loadings)
    states, second = _states(scan, moments, ridge)
    results = scan.each(_cross_block, series, share(states), _Patterns.of(scan))
    cross, squares = join_blocks(list(results))
    return CrossProducts(cross, squares, second, int(states.used.sum()))


def regression(cross: Array, squares: Array, inverse: Array, n_frames: int) -> tuple[Array, Array]:
    """C = Y′X̂ · `inverse` and the residual variances, for `inverse` = (S + 2 ridge I)⁻¹."""
    loadings = cross @ inverse
    return loadings, (squares - np.einsum("ik,ik->i", cross, loadings)) / n_frames


def smooth_regression(
    scan: Totals,
    sums: CrossProducts,
    ridge: float,
    noise: Array,
    loadings: Array | None,
    smoothness: float,
    neighbours: Neighbours,
) -> tuple[Array, Array]:
    """C and R from the summed products, with ½ smoothness tr(C′LC S) added. It overwrites `sums.cross`."""
    cross, squares, second, n_frames = sums
    # Along the axes of S the columns of C are separate problems.
    sizes, axes = np.linalg.eigh(second)
    sizes, axes = np.maximum(sizes, 1e-12 * sizes[-1]), axes.astype(scan.dtype)
    targets = cross @ (axes / sizes).astype(scan.dtype)
    rotated = targets.copy() if loadings is None else loadings @ axes
    neighbours.smooth(targets, noise, 1 + 2 * ridge / sizes, smoothness, rotated)
    explained = np.einsum("ik,ik,k->i", rotated, targets, 2 * sizes)
    explained -= np.einsum("ik,ik,k->i", rotated, rotated, sizes + 2 * ridge)
    loadings = np.matmul(rotated, axes.T, out=cross)
    return loadings, np.maximum((squares - explained) / n_frames, scan.least_noise)


def project(scan: CentredScan, loadings: Array, noise: Array) -> Maps:
    """The sums for the E-step, under given C and R."""
    by_series = [loadings, precision_of(scan, noise), scan.incomplete]
    return _gathered(loadings, noise, scan.each(_project_block, by_series, _Patterns.of(scan)))


def weighted_gram(scan: CentredScan, noise: Array) -> Array:
    """K = Y R⁻¹Y′, (time, time)."""
    items, task = scan.tasks(_gram_block, [precision_of(scan, noise)])
    return reduce_blocks(task, _summed, items).astype(float, copy=False)


def _summed(parts: list[Array]) -> Array:
    total = parts[0].astype(float)
    for part in parts[1:]:
        total += part
    return total


def fit_maps_by_gram(
    scan: CentredScan, moments: StateMoments, ridge: float, noise: Array, gram: Array
) -> Maps:
    """The M-step for C without a pass, with R held. C = Y′W is never formed: H = K W and J = W′K W."""
    states = _states(scan, moments, ridge)[0]
    weights = states.means @ states.inverse
    projected = gram @ weights
    strength = weights.T @ projected
    strength = 0.5 * (strength + strength.T)
    information = strength * _Patterns.of(scan).seen[:, None, None]
    no_loadings: Array = np.empty((0, len(strength)), scan.dtype)
    return Maps(no_loadings, noise, projected, information, strength, np.zeros_like(strength))


def second_moment(scan: CentredScan, moments: StateMoments) -> Array:
    """S = Σ E[x_t x_t′] over the frames that are used."""
    means = moments.means[scan.used]
    return means.T @ means + moments.uncertainty.sum(axis=0)


def with_ridge(second: Array, ridge: float) -> Array:
    """S + 2 ridge I, and a little more so that it has an inverse."""
    return second + (2 * ridge + 1e-15 * np.trace(second)) * np.eye(len(second))


def _states(scan: CentredScan, moments: StateMoments, ridge: float) -> tuple[_States, Array]:
    used, second = scan.used, second_moment(scan, moments)
    means = moments.means * used[:, None]
    damped = with_ridge(second, ridge)
    return _States(used, means, moments.uncertainty, damped, np.linalg.inv(damped)), second


def _gathered(loadings: Array, noise: Array, results: Iterable[tuple[Array, ...]]) -> Maps:
    projected: Any = 0.0
    information: Any = 0.0
    strength: Any = 0.0
    for block_projected, block_information, block_strength in results:
        projected += block_projected.astype(float, copy=False)
        information += block_information
        strength += block_strength
    return Maps(loadings, noise, projected, information, strength, np.zeros_like(strength))


def _cross_block(block: Centred, *arguments: Any, coupled: bool = True) -> tuple[Array, Array]:
    """Σ_t E[y_ti x_t] and Σ_t E[y_ti²] over the frames that are used, missing cells included.

    Unless smoothness has `coupled` them, series with many gaps are filled in from their own best fit.
    """
    *by_series, states, patterns = arguments
    series = _Series(*by_series)
    product = states.means.astype(block.values.dtype).T @ block.values
    cross = np.multiply(product.T, series.usable[:, None], order="C")
    squares = series.squares * series.usable
    if block.missing is not None and (lacking := np.flatnonzero(series.incomplete)).size:
        holes = block.missing[:, lacking] & states.used[:, None]
        by_pattern = block.missing[patterns.examples][:, lacking] & patterns.seen[:, None]
        gaps, n_holes = Gaps(holes, by_pattern, states.means, states.uncertainty), holes.sum(axis=0)
        rows = (
            np.zeros(cross[lacking].shape)
            if series.loadings is None
            else series.loadings[lacking].astype(float)
        )
        noise = series.noise[lacking]
        if not coupled or series.loadings is None:
            patchy, best = gaps.refit_patchy(cross[lacking], states.second, states.used.sum())
            left = squares[lacking[patchy]] - np.einsum("ik,ik->i", cross[lacking[patchy]], best)
            rows[patchy], noise[patchy] = best, left / (states.used.sum() - n_holes[patchy])
        expected = gaps.expected_cross(rows)
        cross[lacking] += expected
        squares[lacking] += np.einsum("ik,ik->i", expected, rows) + n_holes * noise
    return cross, squares


def _fit_block(block: Centred, *arguments: Any) -> tuple[Array, ...]:
    *by_series, states, patterns = arguments
    series = _Series(*by_series)
    cross, squares = _cross_block(block, *arguments, coupled=False)
    loadings, residual = regression(cross, squares, states.inverse, states.used.sum())
    noise = np.maximum(residual, series.least_noise)
    sums = _project_block(block, loadings, series.usable / noise, series.incomplete, patterns)
    return loadings.astype(cross.dtype, copy=False), noise, *sums


def _project_block(
    block: Centred, loadings: Array, precision: Array, incomplete: Array, patterns: _Patterns
) -> tuple[Array, Array, Array]:
    root = np.sqrt(precision)[:, None]
    whitened = loadings * root
    strength = whitened.T @ whitened
    information = strength * patterns.seen[:, None, None]
    if block.missing is not None and incomplete.any():
        for pattern in np.flatnonzero(patterns.seen):
            absent = whitened[block.missing[patterns.examples[pattern]] & incomplete]
            information[pattern] -= absent.T @ absent
    return block.values @ (whitened * root).astype(block.values.dtype, copy=False), information, strength


def whiten(block: Centred, precision: Array) -> Array:
    """Y R^-½ for one block."""
    return block.values * np.sqrt(precision).astype(block.values.dtype)


def _gram_block(block: Centred, precision: Array) -> Array:
    whitened = whiten(block, precision)
    return whitened @ whitened.T
