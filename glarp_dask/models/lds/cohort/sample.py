"""The number of states, the penalties and a first guess at the maps, from a sample of the runs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.records import pack, unpack
from glarp_dask.models.lds.cohort.runs import Runs
from glarp_dask.models.lds.dynamics import moments_of
from glarp_dask.models.lds.em import Penalties
from glarp_dask.models.lds.maps import fit_maps
from glarp_dask.models.lds.scan import CentredScan
from glarp_dask.models.lds.spectrum import Spectrum
from glarp_dask.models.lds.tuning import Tuned

_CELLS = 2**23
_FEWEST_FRAMES, _MOST_FRAMES = 1200, 20_000
_FRAMES_PER_STATE = 10
_FEWEST_RUNS = 4

Tuner = Callable[[CentredScan], tuple[Spectrum, Tuned]]


class Sample(NamedTuple):
    """`penalties` and `tried` are scaled to the whole cohort; `losses` belong to `tried`."""

    loadings: Array
    precision: Array
    penalties: Penalties
    tried: Array
    losses: Array


def from_sample(cohort: Runs, tuner: Tuner, n_states: int, given: dict[str, float]) -> Sample:
    """One task does for the sample what is done for a single scan. `given` penalties stay as they are."""
    (found,) = map_blocks(
        _examine,
        [_chosen(cohort, n_states)],
        tuner,
        int(cohort.lengths.sum()),
        int(cohort.subjects.max()) + 1,
        label="Trying a sample of runs",
        resumable=True,
    )
    sample = unpack("sample", Sample, found)
    return sample._replace(penalties=sample.penalties._replace(**given))


def _chosen(cohort: Runs, n_states: int) -> Runs:
    """Evenly spaced runs, cut short if so few of them would be too many frames."""
    fewest = max(_FEWEST_FRAMES, _FRAMES_PER_STATE * n_states)
    n_frames = max(fewest, min(_CELLS // cohort.n_series, _MOST_FRAMES))
    count = min(len(cohort), max(_FEWEST_RUNS, int(n_frames / cohort.lengths.mean())))
    sample = cohort[(2 * np.arange(count) + 1) * len(cohort) // (2 * count)]
    share = min(1, n_frames / sample.lengths.sum())
    return replace(sample, lengths=np.ceil(share * sample.lengths).astype(int))


def _examine(runs: Runs, tuner: Tuner, n_frames: int, n_subjects: int) -> State:
    """The best smoothness falls as 1 / frames, and the best penalty grows as √(frames of a subject)."""
    scan = runs.scan(None)
    spectrum, tuned = tuner(scan)
    maps = fit_maps(scan, moments_of(scan, spectrum.vectors), 0.0, spectrum.noise, None)
    share = runs.lengths.sum() / n_frames
    growth = np.sqrt((scan.subjects.max() + 1) / (share * n_subjects))
    found = tuned.problem.penalties
    scaled = found._replace(smoothness=found.smoothness * share, penalty=found.penalty * growth)
    sample = Sample(maps.loadings, scan.usable / maps.noise, scaled, tuned.penalties * growth, tuned.losses)
    return pack("sample", sample)
