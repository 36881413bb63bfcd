"""Slices of a map in a volume, over the best anatomy that is at hand without a network."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.data.provenance import first_image, name_files, shape_when_read
from glarp_dask.data.readers.images.loading import load_image
from glarp_dask.data.readers.images.nifti import NiftiScan, Volume

_MNI = 4  # NIfTI's code for that space
_FRAMES_IN_MEAN = 20
_COARSE_MM = 1.8
_EXTREME = 0.995  # a few bright voxels, such as vessels, must not darken the rest


class Backdrop(NamedTuple):
    """What the maps of one volume are drawn over."""

    space: Volume
    oriented: bool
    affine: Array
    """Where the voxels are drawn: their true places, unless the volume is flat or not `oriented`."""
    image: Any
    words: str


def is_oriented(space: Volume, attrs: Mapping[Any, Any]) -> bool:
    """Whether the header says where left and right are."""
    from nibabel.volumeutils import shape_zoom_affine

    if not space.oriented or shape_when_read(attrs) is not None or space.xform_code != 2:
        return space.oriented
    # Earlier releases did not record this, and stored the affine that nibabel makes up.
    return not np.allclose(space.affine, shape_zoom_affine(space.shape, _voxel_sizes(space)))


def backdrop(
    space: Volume, fitted: Array, attrs: Mapping[Any, Any], anatomy: str | PathLike[str] | None
) -> Backdrop:
    """The user's image, the MNI template in that space, the scan's mean, or else what was `fitted`."""
    from nilearn.datasets import load_mni152_template
    from nilearn.image import resample_img

    oriented, scan = is_oriented(space, attrs), first_image(attrs)
    if anatomy is not None:
        image, words = _anatomy(Path(anatomy), space, oriented), name_files([anatomy])
    elif oriented and (space.xform_code == _MNI or "_space-MNI152" in Path(scan or "").name):
        image, words = load_mni152_template(resolution=2), "the MNI152 template"
    elif scan and (mean := _mean_image(Path(scan), space)):
        image, words = mean
    else:
        image = _image(fitted.astype(float), space.affine)
        words = "the outline of the fitted voxels, as no image of them is at hand (give one as anatomy)"
    affine = space.affine
    if not oriented or 1 in space.shape:
        # A tilted slice would cross any upright cut in a mere strip, so it is drawn on its own grid.
        on_grid = resample_img(image, affine, space.shape, "linear", force_resample=True, copy_header=True)
        affine = _upright(space) if oriented else np.diag([*_voxel_sizes(space), 1])
        image = _image(on_grid.get_fdata(), affine)
    return Backdrop(space, oriented, affine, _evened(image), words)


def draw_volume(axes: Axes, values: Array, under: Backdrop, colours: Mapping[str, Any]) -> str:
    """Cuts through the peak of (i, j, k) values. Returns where the peak lies."""
    from nibabel.orientations import io_orientation
    from nilearn.plotting import plot_stat_map

    space, values = under.space, np.nan_to_num(values, posinf=0, neginf=0)
    peak = np.array(np.unravel_index(np.abs(values).argmax(), values.shape))
    # nilearn's labels cut off the decimals. Rounding stays within a coarse voxel, and fine ones show theirs.
    decimals = 0 if _voxel_sizes(space).min() >= _COARSE_MM else 2
    cuts, mode = (under.affine @ [*peak, 1])[:3].round(decimals).tolist(), "ortho"
    if 1 in space.shape:
        across = int(io_orientation(under.affine)[2 - space.shape[::-1].index(1), 0])
        cuts, mode = [cuts[across]], "xyz"[across]
    display = plot_stat_map(
        _image(values, under.affine),
        under.image,
        cuts,
        display_mode=mode,
        figure=axes.figure,
        axes=axes,
        colorbar=False,
        annotate=False,
        draw_cross=False,
        black_bg=True,
        dim=0,
        resampling_interpolation="nearest",
        symmetric_cbar=True,
        **colours,
    )
    if not under.oriented:
        return f"peak at voxel {', '.join(map(str, peak))}"
    display.annotate(size=8, decimals=min(decimals, 1) or False)
    return describe_peak(space.millimetres(peak[None])[0])


def describe_peak(place: Array) -> str:
    return f"peak at x, y, z = {', '.join(str(round(float(along))) for along in place)} mm"


def _image(values: Array, affine: Array) -> Any:
    from nibabel import Nifti2Image

    return Nifti2Image(values.astype(np.float32), affine)


def _voxel_sizes(space: Volume) -> Array:
    return np.linalg.norm(space.affine[:3, :3], axis=0)


def _upright(space: Volume) -> Array:
    """The nearest affine without a tilt, about the same centre."""
    from nibabel.orientations import io_orientation

    directions, signs = io_orientation(space.affine).T
    affine, middle = np.diag([0.0, 0, 0, 1]), (np.array(space.shape) - 1) / 2
    affine[directions.astype(int), range(3)] = signs * _voxel_sizes(space)
    affine[:3, 3] = space.millimetres(middle[None])[0] - affine[:3, :3] @ middle
    return affine


def _evened(image: Any) -> Any:
    """Upright once, which nilearn would do again for each map, and without its brightest outliers."""
    from nilearn.image import reorder_img

    values = np.nan_to_num(image.get_fdata(dtype=np.float32), posinf=0, neginf=0)
    if (values > 0).any():
        values = np.minimum(values, np.quantile(values[values > 0], _EXTREME))
    return reorder_img(_image(values, image.affine), resample="linear", copy_header=True)


def _first_frames(path: Path) -> tuple[Volume, Array, int]:
    """The space of a NIfTI file, the mean of its first frames, and their number."""
    import nibabel

    image = load_image(path)
    if not isinstance(image, nibabel.Nifti1Pair):
        raise InputError(f"{path} is no NIfTI volume. Give an anatomical image, such as a T1w.nii.gz file.")
    scan = NiftiScan(path, image)
    total, count = np.zeros(scan.space.size), 0
    for frames, _, values in scan.pieces(np.arange(scan.space.size)):
        total, count = total + np.nansum(values, axis=0), frames.stop
        if count >= _FRAMES_IN_MEAN:
            break
    return scan.space, (total / count).reshape(scan.space.shape), count


def _mean_image(path: Path, space: Volume) -> tuple[Any, str] | None:
    """None if the file is gone, or is no longer on the fit's grid."""
    try:
        with collect_warnings(quiet=True):  # the fit has warned already
            own, mean, count = _first_frames(path)
        space.require_same(own, "the fit", path)
    except (InputError, OSError):
        return None
    return _image(mean, space.affine), f"the mean of the scan's first {count:,} frames"


def _anatomy(path: Path, space: Volume, oriented: bool) -> Any:
    own, values, _ = _first_frames(path)
    if not (oriented and own.oriented):  # only the same grid can then show that they line up
        space.require_same(own, "the fitted scan", path)
    (low, high), (own_low, own_high) = _extent(space), _extent(own)
    if (high <= own_low).any() or (own_high <= low).any():
        raise InputError(f"{path} does not overlap the fitted scan. Give an anatomical image in its space.")
    return _image(values, own.affine)


def _extent(space: Volume) -> tuple[Array, Array]:
    corners = space.millimetres(np.indices((2, 2, 2)).reshape(3, -1).T * space.shape - 0.5)
    return corners.min(axis=0), corners.max(axis=0)
