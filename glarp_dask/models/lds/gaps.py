"""The M-step's sums over missing cells, which EM fills in with their expectations."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array

_PATCHY_SHARE = 0.15
_FRAMES_PER_STATE = 3


class Gaps(NamedTuple):
    """Where some series are missing, by frame (time, series) and by pattern (pattern, series).

    `means` (time, d) and `uncertainty` (pattern, d, d) are the states' moments in the frames that are used.
    """

    in_frames: Array
    in_patterns: Array
    means: Array
    uncertainty: Array

    def expected_cross(self, loadings: Array) -> Array:
        """(series, d): Σ E[y_ti x_t] over the missing cells, given each series' loadings."""
        total = (self.in_frames.T * (loadings @ self.means.T)) @ self.means
        for absent, uncertainty in zip(self.in_patterns, self.uncertainty, strict=True):
            total[absent] += loadings[absent] @ uncertainty
        return total

    def refit_patchy(self, cross: Array, second: Array, n_frames: int) -> tuple[Array, Array]:
        """The positions of the series with many gaps, and their loadings from the observed cells alone.

        Filling in would take these series dozens of steps to get there. `cross` (series, d) is summed over
        the observed cells, and `second` is Σ E[x x′] over all `n_frames`, with any ridge.
        """
        lacking = self.in_frames.sum(axis=0)
        enough = n_frames - lacking >= _FRAMES_PER_STATE * len(second)
        patchy = np.flatnonzero((lacking > _PATCHY_SHARE * n_frames) & enough)
        alike: dict[bytes, list[int]] = {}
        for series in patchy.tolist():
            alike.setdefault(self.in_patterns[:, series].tobytes(), []).append(series)
        loadings = np.empty(cross.shape)
        for members in alike.values():
            unseen = self.means[self.in_frames[:, members[0]]]
            own = second - unseen.T @ unseen - self.uncertainty[self.in_patterns[:, members[0]]].sum(axis=0)
            loadings[members] = np.linalg.solve(own, cross[members].T).T
        return patchy, loadings[patchy]
