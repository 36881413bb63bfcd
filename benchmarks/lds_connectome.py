"""Four connectome-size runs, from CIFTI files to exported maps: `python -m benchmarks.lds_connectome`.

It needs about 4 GB in the temporary folder.
"""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.signal import lfilter

import glarp_dask as gd
from benchmarks.workers import limited_workers
from glarp_dask._core.types import Array
from glarp_dask.evaluate.distances import match_columns
from glarp_dask.report.export import export

N_VERTICES, N_FRAMES, N_RUNS, N_STATES = 91_282, 1200, 4, 149


def write_runs(folder: Path) -> Array:
    """Write the runs, and give the true maps: overlapping bumps along the vertices."""
    rng = np.random.default_rng(0)
    distances = (np.arange(N_VERTICES)[:, None] - np.linspace(0, N_VERTICES, N_STATES)) / 200
    maps = np.exp(-np.minimum(distances**2 / 2, 40)).astype(np.float32)
    brain = nib.cifti2.BrainModelAxis.from_surface(np.arange(N_VERTICES), N_VERTICES, "CortexLeft")
    for run in range(N_RUNS):
        states = lfilter([1], [1, -0.6], rng.standard_normal((N_STATES, N_FRAMES))).astype(np.float32)
        values = 10_000 + maps @ states + rng.standard_normal((N_VERTICES, N_FRAMES), dtype=np.float32)
        image = nib.Cifti2Image(values.T, (nib.cifti2.SeriesAxis(0, 0.72, N_FRAMES), brain))
        image.to_filename(folder / f"run{run}.dtseries.nii")
    return maps


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        maps = write_runs(folder)
        with limited_workers(2, "1.5GB"):
            fit = gd.LDS(n_states=N_STATES).fit(gd.read(sorted(folder.glob("*.dtseries.nii"))))
            export(fit, folder / "maps")
        exported = np.asarray(nib.Cifti2Image.from_filename(folder / "maps/loadings.dscalar.nii").dataobj)
        print(fit)
        print(f"Mean correlation with the true maps: {np.abs(match_columns(maps, exported.T)[2]).mean():.3f}")


if __name__ == "__main__":
    main()
