"""Masks and atlases, and the mean series of an atlas's regions."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.space import ImageScan, Space
from glarp_dask.data.readers.tables.frames import read_frame


def read_mask(space: Space, paths: Sequence[Path], ours: object) -> Array:
    """Booleans (size,): the locations that any of the files marks with a value other than zero."""
    mask = np.zeros(space.size, bool)
    for path in paths:
        values = np.nan_to_num(space.read_map(path, ours)[0])
        marked = values[values != 0]
        if not len(marked):
            raise InputError(f"The mask {path} is empty: it marks none of the {space.noun} of {ours}.")
        if np.ptp(marked) and not _are_whole(marked):
            raise InputError(
                f"The mask {path} holds fractions from {marked.min():.3g} to {marked.max():.3g}, as a "
                "probability map does. Threshold it to 0 and 1 first."
            )
        mask |= values != 0
    return mask


def _are_whole(values: Array) -> bool:
    # Labels that were stored with a scale factor are only nearly whole.
    return bool(np.abs(values - np.rint(values)).max() < 0.01)


def read_atlas(space: Space, paths: Sequence[Path], ours: object) -> tuple[Array, dict[int, str]]:
    """Each location's region id (0 for none) and the regions' names. Later files' ids count on."""
    atlas = np.zeros(space.size, np.int64)
    names: dict[int, str] = {}
    for path in paths:
        values, own_names = space.read_map(path, ours)
        values = np.nan_to_num(values, posinf=0.5, neginf=0.5)
        if not _are_whole(values):
            raise InputError(
                f"The atlas {path} holds fractions, but each region should have a whole number. If it was "
                "resampled, do that again with nearest-neighbour interpolation."
            )
        labels = np.rint(values.clip(0, 2**31)).astype(np.int64)
        if not labels.any():
            raise InputError(f"The atlas {path} labels none of the {space.noun} of {ours}.")
        before = int(atlas.max())
        atlas[labels > 0] = labels[labels > 0] + before
        names |= {
            key + before: name for key, name in (own_names or _names_beside(path)).items() if key > 0 and name
        }
    return atlas, names


def bare_name(path: Path) -> str:
    """`atlas` for atlas.nii.gz, atlas.dlabel.nii and atlas.label.gii."""
    name = Path(path.name.removesuffix(".gz")).stem
    kinds = (".dtseries", ".ptseries", ".dlabel", ".dscalar", ".pscalar", ".func", ".label", ".shape")
    return Path(name).stem if name.endswith(kinds) else name


def _names_beside(path: Path) -> dict[int, str]:
    """From the table of `index` and `name` that BIDS puts beside a segmentation."""
    beside = path.with_name(f"{bare_name(path)}.tsv")
    if not beside.is_file():
        return {}
    table = read_frame(beside).rename(columns=lambda name: str(name).strip().lower())
    if not {"index", "name"} <= set(table) or table["index"].dtype.kind not in "iuf":
        raise InputError(
            f"{beside} should name the regions of {path.name}, in the columns 'index' (numbers) and "
            f"'name'. It has {name_some(table)}."
        )
    table = table[["index", "name"]].dropna()
    return dict(zip(map(int, table["index"]), map(str, table["name"]), strict=True))


def region_means(scan: ImageScan, region: Array, n_regions: int) -> Array:
    """(frame, region) means of the finite values; NaN without any. `region` is (size,), and -1 for none."""
    from scipy import sparse

    where = np.flatnonzero(region >= 0)
    members = sparse.csr_array(
        (np.ones(len(where)), (np.arange(len(where)), region[where])), shape=(len(where), n_regions)
    )
    sums, counts = np.zeros((2, scan.n_frames, n_regions))
    sizes = np.bincount(region[where], minlength=n_regions)
    for rows, columns, values in scan.pieces(where):
        whole = columns == slice(None)
        part, finite = members if whole else members[columns], np.isfinite(values)
        complete = finite.all()
        sums[rows] += (values if complete else np.where(finite, values, 0)) @ part
        counts[rows] += finite @ part if not complete else sizes if whole else part.sum(axis=0)
    return (sums / np.where(counts > 0, counts, np.nan)).astype(np.float32)
