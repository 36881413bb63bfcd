"""When EM stops, and with which status."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State


def em_outcome(trace: Array, least_gain: float, *, rounds: int = 1, most_rise: float | None = None) -> State:
    """The "status" to add to the state of `iterate`, or nothing while EM should go on.

    `trace` is the objective after each round. EM has converged when the last `rounds` have lowered it by
    less than `least_gain` in all. If it then stands more than `most_rise` above its least value, the status
    is "objective rose". Without `most_rise` the objective may go up and down, as it does with momentum,
    and its range over those rounds is judged instead.
    """
    if len(recent := trace[-rounds - 1 :]) <= rounds:
        return {}
    if most_rise is None:
        return {"status": "converged"} if np.ptp(recent) < least_gain else {}
    if recent[0] - recent[-1] >= least_gain:
        return {}
    return {"status": "converged" if trace[-1] - trace.min() <= most_rise else "objective rose"}
