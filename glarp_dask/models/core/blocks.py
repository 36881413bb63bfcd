"""Putting together what the tasks found for each block of series."""

from collections.abc import Sequence

import numpy as np

from glarp_dask.engine.checkpoints import State


def join_blocks(results: Sequence[State]) -> State:
    """Each entry, joined along its first axis."""
    return {name: np.concatenate([result[name] for result in results]) for name in results[0]}
