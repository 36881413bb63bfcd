"""The LDS on whole cohorts, on Linux: `python -m benchmarks.lds_cohort [growth] [canica] [connectome]`.

`growth` needs 3 GB in the temporary folder, and `connectome` 18 GB.
"""

import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.workers import MB, limited_workers, measured, peak_megabytes
from glarp_dask._core.types import Array
from glarp_dask.evaluate.distances import match_columns
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.models.lds.study.simulator import Cohort, draw_cohort
from glarp_dask.models.lds.study.tree import write_run

SMALL = {"n_series": 8000, "n_steps": 200, "n_states": 20}
CONNECTOME = {"n_series": 91_282, "n_steps": 1200, "n_states": 50}
WORKERS = 2


@contextmanager
def written(cohort: Cohort, n_subjects: int, n_runs: int, ending: str) -> Iterator[list[Path]]:
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for subject, run in np.ndindex(n_subjects, n_runs):
            paths.append(Path(folder, f"sub-{subject:04}_run-{run}_bold{ending}"))
            write_run(1000 + cohort.run(subject, run), paths[-1])
        yield paths


def recovery(cohort: Cohort, loadings: Array) -> str:
    correlations = np.abs(match_columns(cohort.loadings, loadings)[2])
    return f"maps correlate {correlations.mean():.3f} with the truth (least {correlations.min():.3f})"


def fit_on_workers(cohort: Cohort, paths: list[Path]) -> None:
    """Read, fit and save, with default settings. Two short runs first load the code and the kernels."""
    model = gd.LDS(n_states=cohort.options.n_states, subjects="subject")
    with limited_workers(WORKERS, "2GB") as client:
        warm_up(paths[0].parent)
        began = time.perf_counter()
        with measured(client) as reading:
            data = gd.read(paths)
        own = time.thread_time()
        with measured(client) as use:
            fit = model.fit(data)
        seconds, own = time.perf_counter() - began, time.thread_time() - own
        peak = peak_megabytes()
        fit.save(paths[0].parent / "fit.zarr")
        size = sum(path.stat().st_size for path in paths)
        print(
            f"{len(paths)} runs: {seconds:.1f} s; opening {reading.seconds:.1f} CPU s; "
            f"fit {use.seconds:.1f} CPU s, of which the coordinator {own / use.seconds:.1%} "
            "and with the scheduler "
            f"{use.own_seconds / use.seconds:.1%}; its peak {peak:,.0f} MB, "
            f"or {peak_megabytes():,.0f} MB once saved; traffic "
            f"{WORKERS * use.traffic / MB:,.0f} MB; data read {use.read / size:.1f} times; "
            f"{fit.status.values[0]}; {recovery(cohort, in_true_order(fit))}",
            flush=True,
        )


def in_true_order(fit: LDSFit) -> Array:
    """The simulator fills its cube with k running fastest, and an image is read with i running fastest."""
    loadings = fit.loadings
    return loadings.sortby(["i", "j", "k"]).values if "i" in loadings.coords else loadings.values


def warm_up(folder: Path) -> None:
    tiny = draw_cohort(n_series=512, n_steps=150, n_states=3)
    with written(tiny, 8, 1, ".nii") as paths, dask.config.set({"glarp.lds-cut": "runs"}):
        for _ in range(WORKERS):
            gd.LDS(n_states=3, subjects="subject").fit(gd.read(paths)).save(folder / "warm.zarr")


def in_new_process(cohort: Cohort, paths: list[Path]) -> None:
    """So that the coordinator's peak memory is that of this fit alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(fit_on_workers, cohort, paths).result()


def growth() -> None:
    cohort = draw_cohort(**SMALL)
    with written(cohort, 400, 1, ".nii") as paths:
        for count in (25, 100, 400):
            in_new_process(cohort, paths[:count])


def canica() -> None:
    """Both get two cores and the same files, twice in turn. CanICA is given the mask."""
    import nibabel
    from nilearn.decomposition import CanICA

    cohort = draw_cohort(**SMALL)
    with written(cohort, 100, 1, ".nii") as paths:
        first = nibabel.Nifti1Image.from_filename(paths[0])
        mask = nibabel.Nifti1Image(np.ones(first.shape[:3], np.uint8), first.affine)
        for _ in range(2):
            in_new_process(cohort, paths)
            for name, options in {"default": {}, "no smoothing": {"smoothing_fwhm": None}}.items():
                peer = CanICA(
                    mask=mask, n_components=SMALL["n_states"], n_jobs=WORKERS, random_state=0, **options
                )
                with warnings.catch_warnings(action="ignore"):
                    peer.fit(paths[:4])  # starts its workers
                    began = time.perf_counter()
                    peer.fit(paths)
                seconds, maps = time.perf_counter() - began, peer.components_img_.get_fdata()
                print(f"CanICA, {name}: {seconds:.1f} s; {recovery(cohort, maps.reshape(-1, maps.shape[3]))}")


def connectome() -> None:
    cohort = draw_cohort(**CONNECTOME)
    with written(cohort, 10, 4, ".dtseries.nii") as paths:
        in_new_process(cohort, paths)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, canica, connectome)}
    for wanted in chosen(parts, "part"):
        parts[wanted]()
