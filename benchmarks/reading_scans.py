"""Reading and cleaning of scans against nilearn and nibabel: CPU seconds and peak memory.

Each measurement has a process of its own, and leaves imports out of its time.
"""

import argparse
import importlib
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

import glarp_dask as gd
from glarp_dask.engine.blocks import series_blocks

CLEANING = {"detrend": True, "high_pass": 0.01, "standardize": True}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "NIfTI": ("scan.nii.gz", {}),
    "NIfTI, cleaned": ("scan.nii.gz", CLEANING),
    "NIfTI, smoothed": ("scan.nii.gz", {"smoothing_fwhm": 6}),
    "CIFTI": ("scan.dtseries.nii", {}),
    "CIFTI, cleaned": ("scan.dtseries.nii", CLEANING),
}
TR = 0.72


def write_scans(folder: Path, n_volumes: int) -> None:
    """A skull-stripped scan on the 2 mm MNI grid, and 1,200 frames of 91,282 grayordinates."""
    random, affine = np.random.default_rng(0), np.diag([2.0, 2, 2, 1])
    i, j, k = np.ogrid[-45:46, -54:55, -45:46]
    brain = (i / 36) ** 2 + (j / 44) ** 2 + (k / 35) ** 2 < 1
    nib.Nifti1Image(brain.astype("u1"), affine).to_filename(folder / "mask.nii.gz")
    values = np.zeros((*brain.shape, n_volumes), "f4", order="F")
    for frame in range(n_volumes):
        values[..., frame][brain] = random.normal(10_000, 100, brain.sum())
    with igzip.open(folder / "scan.nii.gz", "wb") as file:
        file.write(nib.Nifti1Image(values, affine).to_bytes())
    dense = nib.cifti2.BrainModelAxis
    axis = dense.from_surface(np.arange(29_696), 32_492, "CortexLeft")
    axis += dense.from_surface(np.arange(29_716), 32_492, "CortexRight")
    axis += dense("BrainStem", np.argwhere(brain)[:31_870], affine=affine, volume_shape=brain.shape)
    series = random.standard_normal((len(axis), 1200), "f4").T
    nib.Cifti2Image(series, (nib.cifti2.SeriesAxis(0, TR, 1200), axis)).to_filename(
        folder / "scan.dtseries.nii"
    )


def ours(path: Path, mask: Path | None, options: dict[str, Any]) -> None:
    for block in series_blocks(gd.read(path, mask=mask, tr=TR, **options).data):
        block.load()


def peer(path: Path, mask: Path | None, options: dict[str, Any]) -> None:
    from nilearn import masking, signal

    if mask:
        values = masking.apply_mask(path, mask, smoothing_fwhm=options.get("smoothing_fwhm"))
    else:
        image: Any = nib.load(path, mmap=False)
        image.header.get_axis(1)
        values = image.get_fdata(dtype="f4")
    if options == CLEANING:
        signal.clean(
            values, t_r=TR, high_pass=options["high_pass"], filter="cosine", standardize="zscore_sample"
        )


def measure(work: Any, folder: Path, case: str) -> tuple[float, float]:
    own = ("glarp_dask.data.read", "glarp_dask.data.readers.images.clean", "dask.array")
    for module in own if work is ours else ("nilearn.masking", "nilearn.signal", "nilearn.image"):
        importlib.import_module(module)
    name, options = CASES[case]
    start = time.process_time()
    work(folder / name, folder / "mask.nii.gz" if name.endswith(".gz") else None, options)
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return time.process_time() - start, int(kilobytes) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=int, default=200)
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        write_scans(Path(folder), parser.parse_args().volumes)
        print("| Case | Ours, s | Peer, s | Ratio | Ours, GB | Peer, GB |\n|---|---|---|---|---|---|")
        for case in CASES:
            (mine, my_peak), (theirs, their_peak) = (
                pool.submit(measure, work, Path(folder), case).result() for work in (ours, peer)
            )
            figures = (mine, theirs, theirs / mine, my_peak, their_peak)
            print(f"| {case} | {' | '.join(f'{figure:.2f}' for figure in figures)} |", flush=True)


if __name__ == "__main__":
    main()
