"""The fit that is cut by series, for one scan or a few. A cohort's sample is tuned in the same way."""

from dataclasses import replace

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.models.lds.dataset import (
    in_standard_order,
    lds_dataset,
    smoothing_of,
    with_penalties,
    with_trace,
)
from glarp_dask.models.lds.em import EMResult, Problem
from glarp_dask.models.lds.options import LDSOptions
from glarp_dask.models.lds.scan import CentredScan
from glarp_dask.models.lds.smoothness import Neighbours
from glarp_dask.models.lds.spectrum import Spectrum, find_spectrum
from glarp_dask.models.lds.tuning import PENALTIES, Tuned, tune

_FEWEST_FRAMES = 8


def fit_by_series(
    options: LDSOptions, data: xr.DataArray, scan: CentredScan, start: xr.Dataset | None
) -> xr.Dataset:
    spectrum, tuned = spectrum_and_penalties(options, scan, pairs_to_smooth(options, data))
    plain, final = _run_em(options, tuned.problem, spectrum, if_as_large(start, len(spectrum.values)))
    report_ending(options, final.status)
    maps, process = in_standard_order(final.estimate.maps, final.estimate.process)
    smoothing = smoothing_of(scan, maps, process, memory=options.noise_memory)
    dataset = lds_dataset(scan, maps, process, smoothing, final.status)
    dataset["roughness"] = ("target", "source"), tuned.problem.smoothness * maps.roughness
    dataset = with_trace(dataset, plain, final.trace, rotated=options.rotation != "none")
    return with_penalties(dataset, tuned.problem.penalties._asdict(), tuned.penalties, tuned.losses)


def spectrum_and_penalties(
    options: LDSOptions, scan: CentredScan, pairs: Array | None
) -> tuple[Spectrum, Tuned]:
    _check(options, scan)
    spectrum = find_spectrum(scan, options.n_states)
    if scan.incomplete.any():
        size = len(spectrum.values)
        what = f"smoothing {size} states through {len(scan.examples):,} patterns of missing cells"
        require_memory(100 * len(scan.examples) * size**2, what, "Use fewer states, or drop patchy series.")
    return spectrum, _tuned(options, scan, spectrum, None if pairs is None else Neighbours.of(scan, pairs))


def pairs_to_smooth(options: LDSOptions, data: xr.DataArray) -> Array | None:
    if options.smoothness == 0 or (options.smoothness == "auto" and "geometry" not in data.attrs):
        return None
    from glarp_dask.data.readers.images.geometry import neighbour_pairs

    try:
        pairs = neighbour_pairs(data["series"], data.attrs)
    except InputError:
        if options.smoothness == "auto":
            return None
        raise
    return pairs if len(pairs) else None


def report_ending(options: LDSOptions, status: str) -> None:
    if status == "objective rose":
        warn(
            "An EM step made the penalised objective worse, so the fit stopped at the step before. "
            "Look for duplicated or noiseless series, or use fewer states."
        )
    elif status == "iteration cap" and options.tol:
        warn(f"EM had not converged after {options.max_iter:,} steps. Raise `max_iter` or `tol`.")


def if_as_large(start: xr.Dataset | None, size: int) -> xr.Dataset | None:
    if start is not None and start.sizes["state"] != size:
        warn(f"The earlier fit has {start.sizes['state']:,} states, not {size:,}: starting afresh.")
        return None
    return start


def _tuned(
    options: LDSOptions, scan: CentredScan, spectrum: Spectrum, neighbours: Neighbours | None
) -> Tuned:
    given = options._given_penalties(neighbours is not None)
    wanted = [name for name in PENALTIES if name not in given]
    problem = Problem(scan, neighbours, oblique=options.same_step, **given)
    if wanted in ([], ["sparsity"]):
        return Tuned(problem, np.empty(0), np.empty(0))
    return tune(problem, spectrum, wanted, rotate=options.rotation != "none")


def _run_em(
    options: LDSOptions, problem: Problem, spectrum: Spectrum, start: xr.Dataset | None
) -> tuple[Array, EMResult]:
    """The objective's trace before any rotation, and the result of the last run of EM."""
    # Until the states are rotated their axes are arbitrary, and sparsity along them would mean nothing.
    free, earlier = problem if options.rotation == "none" else replace(problem, penalty=0.0), None
    if start is not None:
        transition = start["transition"].values.mean(axis=0)
        earlier = free.start_from(start["loadings"].values, start["noise_variance"].values, transition)
    if options.rotation == "none":
        return np.empty(0), free.run_em("EM", spectrum, options.max_iter, options.tol, earlier)
    most = options.max_iter - max(1, options.max_iter // 6)
    first = free.run_em("EM", spectrum, most, options.tol, earlier)
    second = problem.run_rotated_em(first.estimate, options.max_iter - len(first.trace), options.tol)
    stopped_early = first.status != "converged" and second.status != "objective rose"
    return first.trace, second._replace(status=first.status) if stopped_early else second


def _check(options: LDSOptions, scan: CentredScan) -> None:
    least = options._least_states
    n_alive, n_frames = int(scan.usable.sum()), int(scan.seen.sum())
    if not n_alive:
        raise InputError(
            "Every series is constant or missing, so there is nothing to fit. Check the input and mask."
        )
    if n_alive < least:
        raise InputError(
            f"There are {least:,} states but only {n_alive:,} series that vary. Lower `n_states`."
        )
    n_inputs = scan.inputs.shape[1]
    if n_frames < (needed := max(_FEWEST_FRAMES, 2 * least, least + n_inputs + 2 * len(scan.runs) + 2)):
        raise InputError(
            f"The data are too short: {n_frames:,} observed steps, where {least:,} "
            f"{'states need' if least > 1 else 'state needs'} at least {needed:,}"
            f"{f' with {n_inputs:,} inputs' if n_inputs else ''}. "
            f"Give {'fewer states or ' if least > 1 else ''}longer runs."
        )
