"""Where EM by runs starts: the cohort's leading principal components, by subspace iteration."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.tasks import reduce_blocks, share
from glarp_dask.models.core.records import pack, unpack
from glarp_dask.models.lds.cohort.runs import Runs
from glarp_dask.models.lds.cohort.sums import MomentSums, added
from glarp_dask.models.lds.dynamics import StateProcess, first_process, moments_of
from glarp_dask.models.lds.maps import precision_of
from glarp_dask.models.lds.options import OTHER_PASSES
from glarp_dask.models.lds.scan import Centred, Tally, Totals, screened
from glarp_dask.models.lds.spectrum import unexplained

_PASSES = OTHER_PASSES - 2
_CLEAR_GAP = (
    0.1  # each EM step shrinks the maps' error by this ratio of eigenvalues, so no further pass is needed
)
_COLUMNS_PER_STATE = 3  # the further columns speed the iteration up where eigenvalues lie close


class Parameters(NamedTuple):
    loadings: Array
    noise: Array
    process: StateProcess
    second: Array
    """Σ x x′ over the components' `n_frames` frames."""
    n_frames: int


class Census(NamedTuple):
    """What the first reading of all runs has found of the series, and how many frames were observed."""

    tally: Tally
    level: Array
    n_frames: int

    def totals(self, cohort: Runs) -> Totals:
        usable = screened(self.tally, self.level)[0]
        return Totals(cohort.dtype, cohort.slices, cohort.subjects, self.tally, usable)


class _Products(NamedTuple):
    """For Z = Y W: Y′Z (series, k), Z′Z, and the moments of Z as those of one subject's states."""

    census: Census
    cross: Array
    second: Array
    moments: MomentSums


def principal_start(cohort: Runs, guess: Array, precision: Array) -> tuple[Census, Parameters, int]:
    """As many components as the maps `guess` (series, d) have, their autoregression, and the passes made.

    Each pass multiplies k = 3d weight vectors W by Y′Y. Nyström's Y′Y ≈ Y′Z (Z′Z)⁻¹Z′Y for Z = Y W then gives
    the components, and what they leave of each series gives the noise by which the next pass scales it.
    """
    size = guess.shape[1]

    def start() -> State:
        extra = min(_COLUMNS_PER_STATE * size, cohort.n_series) - size
        random = np.random.default_rng(0).standard_normal((cohort.n_series, extra), dtype=np.float32)
        whitened: Array = np.hstack([guess * np.sqrt(precision)[:, None], random], dtype=cohort.dtype)
        return {"weights": _weights(whitened, precision), "noise": np.empty(0)}

    def step(state: State) -> State:
        groups = (cohort.checked() if state["iteration"] else cohort).in_groups()
        products = reduce_blocks(_multiply, added, groups, share(state["weights"]), label="Reading")
        totals = products.census.totals(cohort)
        noise = state["noise"] if state["noise"].size else totals.variance
        factor, found, is_clear = _components(totals, products, size, noise)
        precision = precision_of(totals, found.noise)
        factor *= np.sqrt(precision)[:, None]
        state = pack("census", products.census) | pack("found", found) | {"iteration": state["iteration"]}
        if is_clear or state["iteration"] + 1 == _PASSES:
            return state | {"status": "converged" if is_clear else "iteration cap"}
        return state | {"weights": _weights(factor, precision), "noise": found.noise}

    state = iterate("Principal components", start, step, _PASSES)
    return unpack("census", Census, state), unpack("found", Parameters, state), int(state["iteration"])


def _weights(whitened: Array, precision: Array) -> Array:
    """R^-½ times an orthonormal basis of these columns."""
    whitened /= np.maximum(np.linalg.norm(whitened, axis=0), 1e-30)
    basis = whitened @ _inverse_root(whitened.T @ whitened)
    basis *= np.sqrt(precision)[:, None]
    return basis


def _inverse_root(second: Array) -> Array:
    """M with M′ `second` M = I. Directions that hold only rounding error give zero columns."""
    values, axes = np.linalg.eigh(second)
    real = values > 10 * np.finfo(second.dtype).eps * values[-1]
    return axes * (real / np.sqrt(np.where(real, values, 1)))


def _components(
    totals: Totals, products: _Products, size: int, noise: Array
) -> tuple[Array, Parameters, bool]:
    """F with F F′ ≈ Y′Y, the parameters from R^-½ F's leading components, and whether those stand clear."""
    n_frames, counts = products.census.n_frames, np.maximum(totals.tally.counts, 1)
    whitening = _inverse_root(products.second)
    factor = products.cross @ whitening.astype(totals.dtype)
    # A missing cell counted as zero, which shrank its series' row.
    factor *= (totals.usable * n_frames / counts)[:, None]
    whitened = factor / np.sqrt(noise).astype(factor.dtype)[:, None]
    values, axes = np.linalg.eigh((whitened.T @ whitened).astype(float))
    is_clear = size == len(values) or bool(values[-size - 1] < _CLEAR_GAP * values[-size])
    values, axes = np.maximum(values[::-1][:size], 1e-300), axes[:, ::-1][:, :size]
    leading = factor @ axes.astype(factor.dtype)
    squares = leading.astype(float) ** 2
    left = unexplained(totals, squares.sum(axis=1) * counts / n_frames, squares @ (1 / values) / noise, size)

    moments = products.moments.moments().mapped(np.sqrt(n_frames) * (whitening @ axes).T)
    process, _, root = first_process(totals, moments, 0.0)
    transitions = np.repeat(process.transitions, totals.subjects.max() + 1, axis=0)
    loadings = leading @ (root / np.sqrt(n_frames)).astype(leading.dtype)
    process, second = process._replace(transitions=transitions), n_frames * np.linalg.inv(root @ root)
    return (
        factor,
        Parameters(loadings, totals.starting_noise(left, size), process, second, n_frames),
        is_clear,
    )


def _multiply(runs: Runs, weights: Array) -> _Products:
    scan = runs.as_one_subject().scan(np.ones(runs.n_series, dtype=bool))
    projected = added(list(scan.each(_forward, [weights])))
    cross = np.concatenate(list(scan.each(_back, [], projected)))
    projected = projected.astype(float)
    census = Census(scan.tally, np.nansum(np.abs(scan.baseline), axis=0), int(scan.seen.sum()))
    moments = MomentSums.of(moments_of(scan, projected), scan.subjects)
    return _Products(census, cross, projected.T @ projected, moments)


def _forward(block: Centred, weights: Array) -> Array:
    return block.values @ weights


def _back(block: Centred, projected: Array) -> Array:
    return (projected.T @ block.values).T
