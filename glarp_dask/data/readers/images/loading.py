"""Opening image files, with one clear message for a faulty one, and telling their hemisphere."""

import re
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import describe_bytes
from glarp_dask._core.opening import damage_named
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.cifti_header import CiftiImage
from glarp_dask.data.readers.inputs import COPY_AGAIN, require_content
from glarp_dask.data.stamps import changed_error
from glarp_dask.engine.worker import refuse_unseen

LEFT, RIGHT = "CORTEX_LEFT", "CORTEX_RIGHT"
UNKNOWN = "CORTEX"
STRUCTURE_KEY = "AnatomicalStructurePrimary"
GIFTI_NAMES = {LEFT: "CortexLeft", RIGHT: "CortexRight"}
_IN_NAME = {LEFT: r"hemi-L|L|lh|[Ll]eft", RIGHT: r"hemi-R|R|rh|[Rr]ight"}


class Version(NamedTuple):
    """A file as it was when it was opened."""

    path: str
    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> "Version":
        try:
            found = path.stat()
        except OSError as error:
            refuse_unseen(path)  # or `skip_unreadable` would count a sound run as missing
            raise InputError(
                f"Cannot read {path}: {error.strerror}. It must stay where every worker sees it."
            ) from error
        return cls(str(path.absolute()), found.st_size, found.st_mtime_ns)

    def require_same(self) -> None:
        if Version.of(Path(self.path)) != self:
            raise changed_error(self.path)


def decoding(path: object) -> AbstractContextManager[None]:
    return damage_named(path, "a NIfTI, CIFTI or GIFTI image")


def load_image(path: Path) -> Any:
    """A nibabel image or a `CiftiImage`. The values of NIfTI and CIFTI files are not read yet."""
    import nibabel

    require_content(path)
    with decoding(path):
        image: Any = CiftiImage(path) if nibabel.Cifti2Image.path_maybe_image(path)[0] else nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Pair | CiftiImage | nibabel.GiftiImage):
        raise InputError(f"{path} is a {type(image).__name__}. Convert it to NIfTI, CIFTI or GIFTI.")
    if not isinstance(image, nibabel.GiftiImage):
        _check_values(path, image.dataobj)
    return image


def _check_values(path: Path, stored: Any) -> None:
    if stored.dtype.kind not in "iuf":
        raise InputError(f"{path} holds values of type {stored.dtype}, but real numbers are needed.")
    if min(stored.shape, default=0) < 1:
        raise InputError(f"{path} has the shape {stored.shape}, and so no values. {COPY_AGAIN}")
    needed = stored.dtype.itemsize
    for size in stored.shape:
        needed *= int(size)
    with decoding(path):
        file = Path(stored.file_like)
        found = file.stat().st_size
    # Deflate shrinks nothing by more than 1,032 to 1.
    room = {".nii": found - stored.offset, ".img": found - stored.offset, ".gz": found * 1032}
    if room.get(file.suffix.lower(), needed) < needed:
        raise InputError(
            f"{path} is cut short: its header promises {describe_bytes(needed)} of values, but the file "
            f"has {describe_bytes(found)}. {COPY_AGAIN}"
        )


def values_and_vertices(path: Path, image: Any) -> tuple[list[Array], Array | None]:
    """A GIFTI file's arrays of values, and their vertices if a NODE_INDEX array lists them."""
    lists = image.get_arrays_from_intent("NIFTI_INTENT_NODE_INDEX")
    arrays = [array.data for array in image.darrays if array.data is not None and array not in lists]
    if not lists:
        return arrays, None
    vertices = np.ravel(lists[0].data).astype(np.int64)
    are_distinct = len(lists) == 1 and 0 < len(np.unique(vertices[vertices >= 0])) == len(vertices)
    if not (are_distinct and arrays and all(len(vertices) in array.shape for array in arrays)):
        raise InputError(
            f"The NODE_INDEX array of {path} should name each vertex once, and the other arrays should have "
            f"a value for each of its {len(vertices):,} entries."
        )
    return arrays, vertices


def side_of(path: Path, image: Any = None) -> str | None:
    """The hemisphere, by the file's metadata, else by its name as BIDS, the HCP and FreeSurfer write it."""
    stated = [part.meta.get(STRUCTURE_KEY) for part in (image, *image.darrays[:1])] if image else []
    sides = [side for side, name in GIFTI_NAMES.items() if name in stated] or [
        side for side, words in _IN_NAME.items() if re.search(rf"(^|[._])({words})([._]|$)", path.name)
    ]
    return sides[0] if len(sides) == 1 else None
