"""Shrink a sparse problem to the rows where something happens.

With no offset and no inputs, all rows with a zero response and no event in any candidate column are alike.
One row then stands for them all, and a Newton step costs as much as the events do.
"""

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.working_set import Columns


@kernel(no_cpython_wrapper=True)
def merge_zero_rows(
    columns: Columns, members: Array, x: Array, slots: Array, merged_x: Array
) -> tuple[Array, Array, Array, int]:
    """The members' times, values and spans on the merged rows, and the number of those rows.

    `slots` gets each row's place among them, and `merged_x` their responses. Place 0 is the all-zero rows'.
    """
    spans, count = np.empty((len(members), 2), np.int64), 0
    for a in range(len(members)):
        spans[a, 0] = count
        spans[a, 1] = count = count + columns.spans[members[a], 1] - columns.spans[members[a], 0]
    times, values = np.empty(count, np.int32), np.empty(count)
    for t in range(len(x)):
        slots[t] = x[t] != 0
    n_merged, merged_x[0] = 1, 0.0
    for t in range(len(x)):
        if slots[t]:
            slots[t], merged_x[n_merged] = n_merged, x[t]
            n_merged += 1
    for a in range(len(members)):
        j = members[a]
        shift, skipped = columns.lags - 1 - j // columns.n_features, columns.spans[j, 0] - spans[a, 0]
        for p in range(spans[a, 0], spans[a, 1]):
            at = np.uintp(columns.times[p + skipped] - shift)
            is_new = slots[at] == 0
            slots[at] += is_new * n_merged
            times[p], values[p], merged_x[n_merged] = slots[at], columns.values[p + skipped], 0.0
            n_merged += is_new
    return times, values, spans, n_merged
