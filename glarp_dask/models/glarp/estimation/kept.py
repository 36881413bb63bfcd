"""The settings that an update takes over from an earlier GLARP fit."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.solvers.stats.panel_glm import PanelFit


class Kept(NamedTuple):
    """A tuned λ is z · s / √n, so it is λ √n that stays the same as the record grows."""

    strength: Array
    """(series): λ √n, and NaN for a series that has yet to be tuned."""
    pooled: bool
    partners: Array | None = None
    """As in `Curves`."""
    panel: PanelFit | None = None
    """Where the fit of the shared weights ended. Its `effects` are those of the `sampled` series."""
    sampled: Array | None = None

    @classmethod
    def of(cls, earlier: Earlier) -> Self:
        stored, partners, panel, sampled = earlier.stored, None, None, None
        # Each earlier series' place in the record, or −1. The last place serves the −1 of an empty slot.
        places, known = np.full(stored.sizes["series"] + 1, -1), np.flatnonzero(earlier.positions >= 0)
        places[earlier.positions[known]] = known
        if "panel_shared" in stored:
            shared, effects, variances = (
                stored[f"panel_{name}"].values for name in ("shared", "effects", "variances")
            )
            panel = PanelFit(shared, effects, variances)
            sampled = places[stored["panel_sample"].values]
        if "curve_partner" in stored:
            partners = places[np.nan_to_num(earlier.by_series("curve_partner"), nan=-1).astype(int)]
        return cls(earlier.aligned(strengths(stored)), is_pooled(stored), partners, panel, sampled)

    def panel_start(self, series: Array, n_weights: int) -> PanelFit | None:
        """A start for the shared weights of a sample of `series`, if the model has the same columns."""
        if self.panel is None or self.sampled is None or len(self.panel.shared) != n_weights:
            return None
        return self.panel._replace(effects=(series[:, None] == self.sampled) @ self.panel.effects)


def panel_variables(fit: PanelFit, sampled: Array) -> dict[str, Any]:
    """What an update needs to go on from the fit of the shared weights."""
    return {
        "panel_shared": ("panel_weight", fit.shared),
        "panel_variances": ("panel_weight", fit.variances),
        "panel_effects": (("panel_series", "panel_weight"), fit.effects),
        "panel_sample": ("panel_series", sampled),
    }


def strengths(stored: xr.Dataset) -> Array:
    return stored["penalty"].values * np.sqrt(stored["n_rows"].values)


def is_pooled(stored: xr.Dataset) -> bool:
    return "memory_column" in stored.coords
