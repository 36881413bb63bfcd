"""Small image files, written by nibabel."""

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti

AFFINE = np.diag([2.0, 2, 2, 1])
OBLIQUE = np.array([[-2, 0.1, 0, 30], [0.1, 2, 0, -40], [0, 0, 3, -12], [0, 0, 0, 1.0]])
SIDE = 9
"""The test surface is a flat sheet of SIDE × SIDE vertices, 2 mm apart."""


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def nifti(path, values, affine=AFFINE, tr=2.0, unit="sec", dtype=None):
    image = nib.Nifti1Image(values, affine, dtype=dtype or values.dtype)
    if values.ndim == 4 and tr:
        image.header["pixdim"][4] = tr
        image.header.set_xyzt_units("mm", unit)
    image.to_filename(path)
    return path


def slabs():
    return np.broadcast_to(np.repeat([1, 2, 5], 2)[:, None, None], (6, 6, 6)).astype(np.int16)


def brain_axis():
    """Two sheets, the left without its first row, and two structures that touch."""
    block = np.zeros((4, 4, 3), bool)
    block[:2, 1:3] = True
    axis = cifti2.BrainModelAxis
    return (
        axis.from_surface(np.arange(SIDE, SIDE**2), SIDE**2, "CortexLeft")
        + axis.from_surface(np.arange(SIDE**2), SIDE**2, "CortexRight")
        + axis.from_mask(block, "ThalamusLeft", AFFINE)
        + axis.from_mask(block[::-1], "ThalamusRight", AFFINE)
    )


def dtseries(path, values, axis=None, tr=0.72):
    clock = cifti2.SeriesAxis(0, tr, len(values))
    cifti2.Cifti2Image(values, (clock, brain_axis() if axis is None else axis)).to_filename(path)
    return path


def dlabel(path, labels, axis, names):
    table = {key: (name, (1, 1, 1, 1)) for key, name in ({0: "???"} | names).items()}
    header = cifti2.LabelAxis(["atlas"], [table]), axis
    cifti2.Cifti2Image(labels[None].astype(np.float32), header).to_filename(path)
    return path


def func_gii(path, frames):
    gifti.GiftiImage(darrays=[gifti.GiftiDataArray(frame) for frame in frames]).to_filename(path)
    return path


def sheets(folder):
    corner = (np.arange(SIDE - 1)[:, None] * SIDE + np.arange(SIDE - 1)).ravel()
    faces = np.r_[corner[:, None] + [0, 1, SIDE], corner[:, None] + [1, SIDE + 1, SIDE]].astype(np.int32)
    points = 2 * np.c_[*np.divmod(np.arange(SIDE**2), SIDE), np.zeros(SIDE**2)].astype(np.float32)
    arrays = [gifti.GiftiDataArray(points, "pointset"), gifti.GiftiDataArray(faces, "triangle")]
    paths = [folder / f"sheet.{side}.surf.gii" for side in "LR"]
    for path in paths:
        gifti.GiftiImage(darrays=arrays).to_filename(path)
    return paths
