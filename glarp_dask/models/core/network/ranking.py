"""The pairs of a graph as a table, by falling score."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.models.core.network.fit import HasGraph, NetworkFit


def ranked_scores(
    fit: HasGraph, data: Any = None, top: int | None = None, *, own: bool = True
) -> pd.DataFrame:
    """`source, target, score`, with a node's score on itself only if `own`. Ties keep their order.

    For the `top` few of a network, only a block of targets' scores is held at a time.
    """
    blocks: Iterable[Array]
    if top and isinstance(fit, NetworkFit) and not fit._has_links:
        blocks, labels = fit._score_blocks(data), fit._pair_labels
    else:
        scores = fit.scores(data)
        blocks, labels = [scores.values], {name: scores[name].values for name in ("target", "source")}
    targets, sources = pd.Index(labels["target"]), pd.Index(labels["source"])
    selves = sources.get_indexer(targets) + len(sources) * np.arange(len(targets))
    pairs, best, seen = np.empty(0, int), np.empty(0), 0
    for block in blocks:
        positions = np.arange(seen, seen := seen + block.size)
        kept = np.ones(block.size, bool) if own else ~np.isin(positions, selves)
        if top and len(best) == top and not np.isnan(best[-1]):
            kept &= block.ravel() > best[-1]
        pairs, best = np.r_[pairs, positions[kept]], np.r_[best, block.ravel()[kept]]
        order = np.argsort(-best, kind="stable")[:top]
        pairs, best = pairs[order], best[order]
    target, source = np.divmod(pairs, len(sources))
    return pd.DataFrame({"source": sources[source], "target": targets[target], "score": best})
