"""The stages of a fit by runs, and of one on given maps."""

import hashlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask.engine.checkpoints import checkpoints_for
from glarp_dask.models.lds.by_series import (
    if_as_large,
    pairs_to_smooth,
    report_ending,
    spectrum_and_penalties,
)
from glarp_dask.models.lds.cohort import subspace
from glarp_dask.models.lds.cohort.em import CohortProblem
from glarp_dask.models.lds.cohort.gather import fit_on_held_maps
from glarp_dask.models.lds.cohort.given_maps import of_fit, of_template
from glarp_dask.models.lds.cohort.runs import Runs
from glarp_dask.models.lds.cohort.sample import from_sample
from glarp_dask.models.lds.cohort.subject import HeldMaps
from glarp_dask.models.lds.dataset import (
    with_penalties,
    with_trace,
)
from glarp_dask.models.lds.options import OTHER_PASSES, PASSES_FROM_DISK, LDSOptions
from glarp_dask.models.lds.smoothness import Neighbours


def fit_by_runs(
    options: LDSOptions, data: xr.DataArray, cohort: Runs, names: list[str], start: xr.Dataset | None
) -> xr.Dataset:
    pairs, rotate = pairs_to_smooth(options, data), options.rotation != "none"
    tuner = partial(spectrum_and_penalties, options, pairs=pairs)
    sample = from_sample(cohort, tuner, options._least_states, options._given_penalties(pairs is not None))
    start = if_as_large(start, sample.loadings.shape[1])
    guess = sample.loadings if start is None else start["loadings"].values
    census, first, made = subspace.principal_start(cohort, guess, sample.precision)

    cohort, totals = cohort.checked(), census.totals(cohort)
    problem = CohortProblem(
        cohort, totals, None if pairs is None else Neighbours.of(totals, pairs), sample.penalties
    )
    free = replace(problem, penalties=sample.penalties._replace(penalty=0.0)) if rotate else problem
    passes = options.max_passes or (PASSES_FROM_DISK if data.chunks else options.max_iter + OTHER_PASSES)
    steps = min(options.max_iter, passes - made - 2)  # the sample and the subjects' fits take one each
    result = free.run_em(first, steps, options.tol)
    maps = problem.finished(result.estimate, rotate=rotate, oblique=options.same_step)

    held = HeldMaps(maps, options.max_iter * (len(names) > 1), options.tol, options.noise_memory)
    dataset, objective, status = fit_on_held_maps(cohort, names, held, result.status, sample.penalties.ridge)
    if status == result.status == "iteration cap" and steps < options.max_iter and options.tol:
        warn(
            f"EM stopped at {passes:,} readings of the data. Its last step gained {result.gain:.1g} "
            f"for each value, where `tol` is {options.tol:g}. Raise `max_passes` to go on."
        )
    else:
        report_ending(options, status)
    dataset = with_trace(dataset, result.trace, np.array([objective]), rotated=rotate)
    return with_penalties(dataset, sample.penalties._asdict(), sample.tried, sample.losses)


def fit_on_given_maps(
    options: LDSOptions, data: xr.DataArray, cohort: Runs, names: list[str], stored: xr.Dataset | None
) -> xr.Dataset:
    """On the maps that a fit has `stored`, or else on the template that the options name."""
    given = of_template(Path(str(options.maps)), data) if stored is None else of_fit(stored)
    if options.n_states not in ("auto", "profile", size := given.loadings.shape[1]):
        raise InputError(
            f"{options.maps} has {size:,} maps, but `n_states` is {options.n_states}. Leave that out."
        )
    if options.penalty != "auto":
        given = given._replace(penalty=options.penalty, per_frames=None)
    process = given.process.with_inputs(cohort.inputs[0].shape[1])
    given = given._replace(process=process.of_subjects(np.zeros(len(names), dtype=int)))
    held = HeldMaps(given, options.max_iter, options.tol, options.noise_memory, own_maps=True)
    with checkpoints_for(lambda: hashlib.sha256(given.loadings.tobytes()).hexdigest()):
        dataset, objective, status = fit_on_held_maps(cohort, names, held)
    report_ending(options, status)
    if stored is not None:
        dataset["penalty"] = given.penalty_for(len(data) / len(names))  # for an update to go on from
        dataset["status"] = (
            "series",
            np.where(stored["noise_variance"] > 0, dataset["status"], stored["status"]),
        )
    return with_trace(dataset, np.empty(0), np.array([objective]), rotated=False)
