"""Opening image files, with one clear message for whatever is wrong with one."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import describe_bytes
from glarp_dask.data.readers.images.cifti_header import CiftiImage
from glarp_dask.data.readers.inputs import damage_named

_COPY_AGAIN = "Copy or download it again."


def decoding(path: object) -> AbstractContextManager[None]:
    return damage_named(path, "a NIfTI, CIFTI or GIFTI image")


def require_content(path: Path) -> None:
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty (0 bytes): a placeholder, or a copy that failed. {_COPY_AGAIN}")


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
        raise InputError(f"{path} has the shape {stored.shape}, and so no values. {_COPY_AGAIN}")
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
            f"has {describe_bytes(found)}. {_COPY_AGAIN}"
        )
