"""The singular vectors from which EM starts, and the number of states that the singular values suggest."""

from typing import Any, Literal, NamedTuple

import numpy as np

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.svd import block_svd, leading_eigenpairs
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.lds.maps import precision_of, weighted_gram, whiten
from glarp_dask.models.lds.scan import Centred, CentredScan, Totals

LONGEST_GRAM = 2000
_MOST_STATES = 150
_MOST_ROUNDS = 4


class Spectrum(NamedTuple):
    """The leading eigenpairs of K = Y R⁻¹Y′ for R = `noise`. K is `gram`, which is empty if never formed."""

    noise: Array
    values: Array
    vectors: Array
    gram: Array


def find_spectrum(scan: CentredScan, n_states: int | Literal["auto", "profile"]) -> Spectrum:
    """A spectrum with one eigenpair for each state.

    The series are scaled by their spread at first, and then by what the components leave of it.
    """
    n_series, n_frames = int(scan.usable.sum()), int(scan.seen.sum()) - len(scan.runs)
    # Real noise is correlated, so much of it passes the edge. Take no more states than the data can pin down.
    ample = int(np.clip(min(n_series // 8, n_frames // 10), 30, _MOST_STATES))
    most = max(1, min(n_series // 2, n_frames // 4, ample))
    rank = {"auto": most, "profile": min(n_series, n_frames, _MOST_STATES)}.get(str(n_states)) or int(
        n_states
    )

    def step(state: State) -> State:
        noise = scan.variance
        if known := int(state["count"]):
            noise = _residual_noise(
                scan, state["noise"], state["values"][:known], state["vectors"][:, :known]
            )
        spectrum = _decompose(scan, noise, rank)
        if isinstance(n_states, int):
            count = n_states
        elif n_states == "profile":
            count = min(profile_elbow(np.sqrt(spectrum.values)), max(1, n_frames // 2))
        else:
            total = float(scan.tally.squares @ precision_of(scan, noise))
            count = above_noise(spectrum.values[:most], total, n_frames, n_series, equal_noise=known > 0)
        done = abs(count - known) <= 0.05 * known
        done |= n_states == "profile" or (n_states != "auto" and not spectrum.gram.size)
        return spectrum._asdict() | {"count": count} | ({"status": "converged"} if done else {})

    state = iterate("Singular vectors", lambda: {"count": 0}, step, _MOST_ROUNDS)
    count = int(state["count"])
    if n_states == "auto" and count == most > 2:
        warn(
            f"The data hold at least {most} components above the noise, the most that are taken by default "
            "from data of this size. Give `n_states` for more or fewer."
        )
    return Spectrum(state["noise"], state["values"][:count], state["vectors"][:, :count], state["gram"])


def above_noise(values: Array, total: float, n_rows: int, n_columns: int, *, equal_noise: bool) -> int:
    """How many eigenvalues, at least one, stand above the largest that noise would give.

    That is σ² (√rows + √columns)² plus two Tracy-Widom spreads. With `equal_noise` in all columns, σ² comes
    from what the larger eigenvalues leave of the `total`; otherwise, to be safe, from all of it.
    """
    taken = np.arange(len(values)) * equal_noise
    rows, columns = np.maximum(n_rows - taken, 1), np.maximum(n_columns - taken, 1)
    left = np.maximum(total - (np.cumsum(values) - values) * equal_noise, 1e-9 * total)
    reach = np.sqrt(rows) + np.sqrt(columns)
    edge = left / (rows * columns) * (reach**2 + 2 * reach * (rows**-0.5 + columns**-0.5) ** (1 / 3))
    return max(1, int(np.argmin(np.append(values > edge, False))))


def profile_elbow(values: Array) -> int:
    """Zhu and Ghodsi's elbow: the split of sorted values into two normal samples of highest likelihood."""
    scatter = [
        count * values[:count].var() + (len(values) - count) * values[count:].var()
        for count in range(1, len(values))
    ]
    return 1 + int(np.argmin(scatter or [0]))


def _decompose(scan: CentredScan, noise: Array, rank: int) -> Spectrum:
    n_frames = len(scan.seen)
    if n_frames <= min(LONGEST_GRAM, 2 * len(noise)):
        gram = weighted_gram(scan, noise)
        values, vectors = leading_eigenpairs(gram, rank)
        return Spectrum(noise, np.maximum(values, 0), vectors, gram)
    items, load = scan.tasks(whiten, [precision_of(scan, noise)])
    # EM carries the iteration on, so a few passes will do.
    svd = block_svd(load, items, n_rows=n_frames, rank=rank, start=np.empty((n_frames, 0)), passes=3)
    return Spectrum(noise, svd.values**2, svd.left, np.empty((0, 0)))


def _residual_noise(scan: CentredScan, noise: Array, values: Array, vectors: Array) -> Array:
    parts = scan.each(_explained, [], vectors, 1 / np.maximum(values, 1e-300))
    explained, leverage = join_blocks(list(parts))
    return unexplained(scan, explained, leverage / noise, len(values))


def unexplained(scan: Totals, explained: Array, leverage: Array, size: int) -> Array:
    """Each series' variance about `size` components, allowing for its own part in them (`leverage`)."""
    freedom = np.maximum(scan.tally.counts - size, 1) * np.maximum(1 - leverage, 0.05)
    return np.clip((scan.tally.squares - explained) / freedom, scan.least_noise, scan.variance)


def _explained(block: Centred, vectors: Array, weights: Array) -> tuple[Any, Any]:
    squares = (block.values.T @ vectors.astype(block.values.dtype)).astype(float) ** 2
    return squares.sum(axis=1), squares @ weights
