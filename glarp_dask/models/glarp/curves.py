"""Curved effects: a few smooth functions of each source, and its products with a few partners."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array

N_SMOOTH = 4
"""The functions of a single source, of which the first is the source itself."""

_REACH = 5.0  # standard deviations, beyond which a factor of a product stays as it is


@dataclass(frozen=True)
class Curves:
    """With u = (φ − centre) / spread, a source's shapes are φ, spread · h_k(u) and spread · u · u_partner.

    The h_k are orthonormal to each other, to 1 and to u for a standard normal u, so one penalty is fair to
    all shapes. None grows faster than u, so that they cannot make a forecast explode.
    """

    centre: Array
    spread: Array
    partners: Array
    """(slot, series): the other factor of each product, or −1."""

    @classmethod
    def stored_in(cls, stored: xr.Dataset) -> Self | None:
        if "curve_centre" not in stored:
            return None
        return cls(*(stored[f"curve_{name}"].values for name in ("centre", "spread", "partner")))

    @property
    def variables(self) -> dict[str, Any]:
        return {
            "curve_centre": ("series", self.centre),
            "curve_spread": ("series", self.spread),
            "curve_partner": (("product", "series"), self.partners),
        }

    @property
    def count(self) -> int:
        return N_SMOOTH + len(self.partners)

    def standardised(self, phi: Array) -> Array:
        """u, from φ (series, any)."""
        return (phi - self.centre[:, None]) / np.where(self.spread > 0, self.spread, np.inf)[:, None]

    def shapes(self, phi: Array) -> Array:
        """(shape · series, any) from φ (series, any)."""
        u, shapes = self.standardised(phi), np.empty((self.count, *phi.shape), phi.dtype)
        shapes[0], shapes[1:N_SMOOTH] = (
            phi,
            np.tensordot(_orthonormal_mixture(), _smooth_functions(u), axes=1),
        )
        u = factor(u)
        for slot, partner in enumerate(self.partners, N_SMOOTH):
            shapes[slot] = u * u[partner] * (partner >= 0)[:, None]
        shapes[1:] *= self.spread[:, None]
        return shapes.reshape(-1, phi.shape[1])

    def partner_of_columns(self, n_kernels: int) -> Array:
        """(kernel · shape · series): the second source of each column of the design, or −1."""
        return np.tile(np.r_[np.full(N_SMOOTH * len(self.centre), -1), self.partners.ravel()], n_kernels)


def factor(u: Array) -> Array:
    """A standardised source as it enters a product."""
    return np.clip(u, -_REACH, _REACH)


def _smooth_functions(u: Array) -> Array:
    """1, u, a rounded |u|, an S-shaped bend and a bump."""
    bell = np.exp(-(np.minimum(np.abs(u), 30) ** 2) / 2)
    return np.array([np.ones_like(u), u, np.hypot(1, u), u * bell, bell])


@cache
def _orthonormal_mixture() -> Array:
    """The h_k as combinations of the `_smooth_functions`, by Gram–Schmidt under Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    values = _smooth_functions(nodes)
    return np.linalg.inv(np.linalg.cholesky(values * (weights / weights.sum()) @ values.T))[2:]
