"""Draws the README's pictures, from packaged and simulated data: `python -m docs.make_pictures`."""

import tempfile
from pathlib import Path

import nibabel
import numpy as np
from nilearn.datasets import load_mni152_brain_mask
from scipy.signal import lfilter

import glarp_dask as gd

FOLDER = Path(__file__).with_name("pictures")
# In mm: the motor cortex, and the visual cortex.
NETWORKS = (((-38, -22, 56), (38, -22, 56)), ((-12, -88, 4), (12, -88, 4)))


def write_scan(path: Path, n_frames: int = 200) -> None:
    """Noise in the shape of the MNI brain, with a slow signal in each network."""
    rng, mask = np.random.default_rng(0), load_mni152_brain_mask(resolution=4)
    places = nibabel.affines.apply_affine(mask.affine, np.moveaxis(np.indices(mask.shape), 0, -1))
    values = rng.standard_normal((*mask.shape, n_frames), np.float32)
    for centres in NETWORKS:
        pattern = sum(np.exp(-((places - centre) ** 2).sum(axis=-1) / 300) for centre in centres)
        values += pattern[..., None] * lfilter([1], [1, -0.8], rng.standard_normal(n_frames))
    scan = nibabel.Nifti1Image(values * mask.get_fdata(dtype=np.float32)[..., None], mask.affine)
    scan.set_sform(mask.affine, "mni")
    scan.to_filename(path)


def main() -> None:
    economy = gd.Auto().fit(gd.read("economy"))
    economy.plot(series=["realgdp", "realinv", "unemp"])["forecasts"].savefig(
        FOLDER / "forecasts.png", dpi=80
    )
    with tempfile.TemporaryDirectory() as folder:
        write_scan(path := Path(folder, "bold.nii"))
        gd.LDS().fit(gd.read(path)).plot()["maps"].savefig(FOLDER / "maps.png", dpi=80)


if __name__ == "__main__":
    main()
