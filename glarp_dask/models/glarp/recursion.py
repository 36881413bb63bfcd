"""Running a GLARP forward in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.families.base import Family
from glarp_dask.families.predictive import Conditional, Simulated
from glarp_dask.models.core.same_step.joint_noise import JointNoise, levels_of
from glarp_dask.models.glarp.background.memories import MemoryState
from glarp_dask.models.glarp.background.predictor import Background
from glarp_dask.models.glarp.covariates import Covariates, activity
from glarp_dask.models.glarp.terms import Terms, own_and_other_edges

CENTRED_PATHS = 100
"""From so many paths on, a step's Gaussian noise is made to sum to zero."""

Drive = Callable[[Array], Array]
"""Called once a step with the terms (term · series, path); gives an addition to η, (series, path)."""


@dataclass(frozen=True)
class Recursion:
    """x_t ~ family(η_t), with η_t = background_t + weights · terms_t, capped at `ceiling`.

    `weights` is (series, term · series). With `activity`, the background's last inputs follow from the terms.
    What the other series add is held within `others_range` (series, 2).
    """

    family: Family
    terms: Terms
    weights: sparse.csr_array
    background: Background
    activity: bool
    dispersion: Array
    sources: Array
    ceiling: Array
    others_range: Array | None
    joint_noise: JointNoise | None

    def run(
        self,
        covariates: Covariates,
        past: Array,
        memory: MemoryState | None,
        paths: int,
        rng: np.random.Generator,
        drive: Drive | None = None,
        shocks: Iterator[Array] | None = None,
    ) -> Simulated:
        """Paths over the times of `covariates`. `past` is φ(x) as (lag, series, path or 1), oldest first.

        `shocks` gives each step's standard normal values (series, path), in place of the model's own noise.
        """
        n_steps, n_series = covariates.columns.shape[1], len(self.sources)
        recent = np.array([self.terms.shapes(each * self.sources[:, None]) for each in past[::-1]]) * np.ones(
            paths
        )
        eta, draws = np.empty((2, n_steps, n_series, paths))
        capped, shares = np.zeros(paths, bool), np.zeros((3, n_steps, n_series))
        offsets = np.broadcast_to(covariates.offset, (n_series, n_steps)).T
        known = np.isfinite(self.background.intercept + offsets + self.dispersion)
        dispersion, ceiling = np.nan_to_num(self.dispersion, nan=1.0)[:, None], self.ceiling[:, None]
        floor = -ceiling if self.family.has_units else -self.family.max_eta
        edges = own_and_other_edges(self.weights, np.arange(n_series), n_series)
        for step in range(n_steps):
            # `recent` is a ring buffer, so the kernels are rotated to match it.
            by_term = np.tensordot(np.roll(self.terms.kernels, -step, axis=1), recent, axes=1)
            parts = self._parts(by_term, edges, memory, covariates.columns[:, [step]], offsets[step, :, None])
            free = np.where(known[step, :, None], sum(parts), 0) + (
                drive(by_term.reshape(-1, paths)) if drive else 0
            )
            if self.background.additive:
                shares[:, step] = [part.mean(axis=1) for part in parts]
            eta[step] = np.clip(free, floor, ceiling)
            capped |= ((np.abs(free) if self.family.has_units else free) > ceiling).any(axis=0)
            if shocks:
                draws[step] = self.family.quantile(levels_of(next(shocks)), eta[step], dispersion)
            elif self.joint_noise:
                draws[step] = self.family.quantile(self.joint_noise.levels(rng, paths), eta[step], dispersion)
            else:
                draws[step] = self.family.sample(rng, eta[step], dispersion)
            # Noise that sums to zero keeps a linear model's means exact.
            if self.family.has_units and paths >= CENTRED_PATHS:
                draws[step] -= (draws[step] - eta[step]).mean(axis=1, keepdims=True)
            phi = self.terms.phi(
                np.maximum(draws[step], 0) if self.terms.transform == "log1p" else draws[step]
            )
            phi = phi * self.sources[:, None]
            recent[(-step - 1) % self.terms.lags] = self.terms.shapes(phi)
            memory = memory and memory.after(self.terms.values(phi))
        eta[~known], draws[~known] = np.nan, np.nan
        given_path = Conditional(self.family, eta.transpose(2, 0, 1), self.dispersion)
        parts_of_mean = shares if self.background.additive else None
        return Simulated(given_path, draws.transpose(2, 0, 1), float(capped.mean()), parts=parts_of_mean)

    @property
    def is_linear(self) -> bool:
        """Whether the weights alone say how the mean moves."""
        linear_mean = self.family.has_units or (self.background.additive and not self.activity)
        return (
            linear_mean
            and self.terms.transform == "identity"
            and not self.terms.curves
            and self.background.columns is None
        )

    def _parts(
        self,
        by_term: Array,
        edges: tuple[sparse.csr_array, sparse.csr_array],
        memory: MemoryState | None,
        inputs: Array,
        offset: Array,
    ) -> tuple[Array, Array, Array]:
        """The level, the own past and the others, at one step. `by_term` is (term, series, path)."""
        background, flat = self.background, by_term.reshape(-1, by_term.shape[2])
        busy: Array | float = 0.0
        if self.activity:
            totals = activity(by_term.sum(axis=1))
            if not background.additive:
                busy, totals = (
                    background.input_coef[:, 0, -len(totals) :] @ totals,
                    np.zeros((len(totals), 1)),
                )
            inputs = np.vstack([inputs * np.ones(totals.shape[1]), totals])
        memories = background.columns.of_all(memory.values) if memory and background.columns else None
        level, own, total, neighbours = background.parts(slice(None), memories, inputs, offset)
        others = edges[1] @ flat + (total + neighbours + busy)
        if self.others_range is not None:
            others = np.clip(others, self.others_range[:, :1], self.others_range[:, 1:])
        return level, edges[0] @ flat + own, others
