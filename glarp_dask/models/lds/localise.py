"""Making maps local: rotating the states, and fading the loadings that are mere noise."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.models.lds.dynamics import StateProcess
from glarp_dask.models.lds.maps import Maps
from glarp_dask.models.lds.scan import Totals
from glarp_dask.solvers.statespace.rotation import promax, varimax

_FADED = 0.2


def localised(
    scan: Totals, maps: Maps, process: StateProcess, oblique: bool
) -> tuple[Maps, StateProcess, Array]:
    """Rotate the states to the varimax of the loadings, each series in units of its own spread.

    If `oblique`, promax follows. Without it, states that move together would be mixed until they do not.
    The last result is the (d, d) matrix that takes the old states to the new.
    """
    rows = maps.loadings[scan.usable]
    rows /= np.sqrt(scan.variance[scan.usable, None]).astype(rows.dtype)
    rotation = varimax(rows)
    process, inverse = process.rotated(rotation), rotation.T
    if oblique:
        mixing = promax(rows @ rotation.astype(rows.dtype))
        unmixing = np.linalg.inv(mixing)
        process, rotation, inverse = process.mapped(unmixing), rotation @ mixing, unmixing @ inverse
    return maps.rotated(rotation), process, inverse


def faded(maps: Maps, second: Array, sparsity: float) -> Array:
    """The loadings, with those under `sparsity` standard errors faded by a steep but smooth step.

    They are not set to zero, so that a map's background still shows how noisy it is. `second` is Σ E[x x′].
    """
    inverse = np.linalg.pinv(second, hermitian=True)
    kept = maps.loadings / np.sqrt(maps.noise[:, None]).astype(maps.loadings.dtype)
    kept /= sparsity * np.sqrt(inverse.diagonal()) + 1e-30
    np.clip(np.abs(kept, out=kept), 0.25, 4, out=kept)
    for _ in range(5):  # the 32nd power
        kept *= kept
    return maps.loadings * (1 - (1 - _FADED) / (1 + kept))
