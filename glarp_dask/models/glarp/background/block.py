"""A block of targets under a background: the row problem that leaves the rest to the edges."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.models.glarp.background.memories import LEVEL, Memories
from glarp_dask.models.glarp.background.predictor import Background
from glarp_dask.models.glarp.background.shared_weights import SharedWeights
from glarp_dask.solvers.lasso.problem import RowProblem, some_targets
from glarp_dask.solvers.stats.panel_glm import AdditiveBlock, fit_effects


@dataclass(frozen=True)
class TargetBlock:
    """The offset of `bare` is only what the user gave. `known` (target, row) is what can be predicted."""

    bare: RowProblem
    known: Array
    series: Array
    memories: Memories | None

    def some(self, chosen: Array) -> "TargetBlock":
        """The targets where `chosen` is true."""
        memories = self.memories and Memories(
            self.memories.own[:, chosen],
            self.memories.total,
            None if self.memories.neighbours is None else self.memories.neighbours[:, chosen],
        )
        return TargetBlock(some_targets(self.bare, chosen), self.known[chosen], self.series[chosen], memories)

    def parts(self, background: Background) -> list[Any]:
        """As `Background.parts`, on the block's rows."""
        bare = self.bare
        inputs = np.zeros((0, 1)) if bare.inputs is None else bare.inputs
        return background.parts(
            self.series, self.memories, inputs, np.atleast_2d(0.0 if bare.offset is None else bare.offset)
        )

    def beside(self, background: Background) -> RowProblem:
        """With the whole `background` as the offset. The solver's intercept and inputs are changes to it."""
        offset = np.ascontiguousarray(np.broadcast_to(sum(self.parts(background)), self.known.shape))
        return replace(
            self.bare, offset=np.nan_to_num(offset), inputs=None if background.additive else self.bare.inputs
        )

    def under(self, shared: SharedWeights | None) -> RowProblem:
        """The problem of a fit that starts from the panel's weights, or the bare one if there are none."""
        if shared is None:
            return self.bare
        effects = self.effects(shared) if shared.additive else 0.0
        return shared.with_priors(self.beside(shared.background(self.series, effects)), self.series)

    def effects(
        self,
        shared: SharedWeights,
        start: Array | None = None,
        edges: Array | None = None,
        dispersion: Array | None = None,
    ) -> Array:
        """(target, weight): each one's own factors on the additive parts, given the mean that `edges` add."""
        block = shared.block(self.bare, self.series, self.memories, slice(shared.n_rows))
        assert isinstance(block, AdditiveBlock)
        block = block if edges is None else block._replace(known=edges)
        return fit_effects(
            lambda weights, free: shared.sums(block, self.series, weights, free, dispersion),
            shared.fit,
            np.zeros((len(self.series), len(shared.fit.shared))) if start is None else start,
        )

    def lowest_level(self, background: Background) -> Array:
        """(target): the least that the additive level is in any row."""
        return np.min(
            np.broadcast_to(self.parts(background)[LEVEL], self.known.shape),
            axis=1,
            where=self.known,
            initial=np.inf,
        )
