"""The loop of every iterative fit: progress, checkpoints and a stated reason for stopping."""

import time
from collections.abc import Callable

import dask.config

from glarp_dask.engine.checkpoints import Checkpoint, State, checkpoints_in
from glarp_dask.engine.progress import progress


def iterate(
    label: str,
    start: Callable[[], State],
    step: Callable[[State], State],
    max_iter: int,
    *,
    saved: Callable[[State], State] = dict,
) -> State:
    """Apply `step` to the state from `start`, or from a checkpoint, until it has a "status".

    All that a step needs from the one before must be in the state. The loop keeps the number of finished
    steps in "iteration", and sets the status "iteration cap" after `max_iter` of them.
    `saved` gives the form of a state that a checkpoint can hold, such as one without handles.
    """
    checkpoint = Checkpoint(label)
    interval = float(dask.config.get("glarp.checkpoint-seconds", 5))
    with checkpoints_in(None), progress(label, max_iter) as advance:
        state = checkpoint.restore() or {"iteration": 0} | start()
        saved_at = time.monotonic()
        while "status" not in state and state["iteration"] < max_iter:
            finished = int(state["iteration"]) + 1
            state = step(state) | {"iteration": finished}
            advance()
            if checkpoint.is_kept and time.monotonic() - saved_at >= interval:
                checkpoint.save(saved(state))
                saved_at = time.monotonic()
    state = state | {"status": str(state.get("status", "iteration cap"))}
    if checkpoint.is_kept:
        checkpoint.save(saved(state))
    return state
