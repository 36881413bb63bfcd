"""Two groups of subjects on shared maps, which differ in one edge. Each run is drawn alone."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from glarp_dask._core.limits import check_simulation
from glarp_dask._core.options import Options, Seed
from glarp_dask._core.types import Array
from glarp_dask.models.lds.simulator import LDSSimulator, cube, draw_states, stabilising_factor

GROUPS = ("control", "patient")
SOURCE, TARGET = 0, 1
"""The states at the ends of the edge in which the groups differ."""
_CONTROL_WEIGHT = 0.1
_FRAMES_AT_ONCE = 64


class CohortOptions(Options):
    """Scans of controls and patients that differ in one edge, with confounds and a participants.tsv."""

    n_subjects: int = Field(default=24, ge=1, description="Number of subjects. Every second is a patient.")
    n_runs: int = Field(default=1, ge=1, description="Number of runs of each subject.")
    n_series: int = Field(default=1000, ge=1, description="Number of voxels. They fill a cube.")
    n_steps: int = Field(default=200, ge=2, description="Number of frames of each run.")
    n_states: int = Field(default=4, ge=2, description="Number of maps, each a Gaussian blob.")
    difference: float = Field(
        default=0.3, ge=-0.6, le=0.6, description="What patients add to one edge, which is 0.1 in controls."
    )
    variation: float = Field(
        default=0.03, ge=0, le=0.3, description="Standard deviation of each edge between subjects."
    )
    format: Literal["nifti", "cifti"] = Field(default="nifti", description="The kind of image to write.")
    seed: Seed = 0


@dataclass(frozen=True)
class Cohort:
    """The truth. Subjects and runs count from 0, and none depends on how many there are."""

    options: CohortOptions
    loadings: Array
    """(series, state), on the voxels of `cube(n_series)`."""
    spread: Array
    """(series,): the standard deviation of the noise."""
    group_transitions: Array
    """(group, target, source)."""

    def random(self, purpose: int, subject: int, run: int = 0) -> np.random.Generator:
        """A stream of its own for each purpose, subject and run."""
        key = (purpose, subject, run)
        return np.random.default_rng(np.random.SeedSequence(self.options.seed, spawn_key=key))

    def group(self, subject: int) -> int:
        return subject % len(GROUPS)

    def transition(self, subject: int) -> Array:
        """(target, source): the group's graph, with the subject's own deviation on each of its edges."""
        shared = self.group_transitions[self.group(subject)]
        deviation = self.random(0, subject).normal(0, self.options.variation, shared.shape)
        own = shared + deviation * self.group_transitions.any(axis=0)
        return own * stabilising_factor(own)

    def run(self, subject: int, run: int = 0) -> Array:
        """(time, series) float32: y_t = C x_t + N(0, R), with x_{t+1} = A_subject x_t + N(0, I)."""
        rng, n_steps = self.random(1, subject, run), self.options.n_steps
        states = draw_states(rng, self.transition(subject), n_steps).astype(np.float32)
        frames = rng.standard_normal((n_steps, len(self.spread)), dtype=np.float32)
        frames *= self.spread
        for start in range(0, n_steps, _FRAMES_AT_ONCE):
            rows = slice(start, start + _FRAMES_AT_ONCE)
            frames[rows] += states[rows] @ self.loadings.T
        return frames

    def planted(self) -> str:
        """The difference between the groups, in words."""
        voxels = cube(len(self.spread))[1][self.loadings.argmax(axis=0)].tolist()
        control, patient = self.group_transitions[:, TARGET, SOURCE]
        return (
            f"The map that peaks at voxel {tuple(voxels[SOURCE])} drives the one at {tuple(voxels[TARGET])} "
            f"with the weight {control:.2g} in controls and {patient:.2g} in patients."
        )


def draw_cohort(**given: object) -> Cohort:
    """Draw the shared maps and the groups' graphs, for the options of `CohortOptions`."""
    options = CohortOptions(**given)
    scan = LDSSimulator(n_series=options.n_series, n_steps=options.n_steps, n_states=options.n_states)
    check_simulation(dict(options), scan._cost)
    rng = np.random.default_rng(options.seed)
    loadings = scan._blobs(rng, cube(options.n_series)[1])
    # Far tails would be subnormal in single precision, which slows products down.
    loadings = np.where(loadings > 1e-9, loadings, 0).astype(np.float32)
    transitions = np.stack([scan._sparse_graph(rng)] * len(GROUPS))
    # Both groups shrink alike and keep the planted weights, so that they differ in nothing else.
    while True:
        transitions[:, TARGET, SOURCE] = _CONTROL_WEIGHT, _CONTROL_WEIGHT + options.difference
        if min(stabilising_factor(1.1 * each) for each in transitions) == 1:
            break
        transitions *= 0.95
    return Cohort(options, loadings, rng.uniform(0.5, 1.5, options.n_series).astype(np.float32), transitions)
