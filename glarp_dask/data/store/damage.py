"""Recognising a store of ours whose manifest is lost, so that it can be explained and made again."""

import json
from contextlib import suppress

from glarp_dask.data.store.places import ROOT, Place

# An array or group that every store of a kind has, in every format version.
_KIND_BY_MEMBER = {
    "status": "fit",
    "scores": "backtest",
    "distances": "comparison",
    "tests": "group_test",
    "data": "data",
}
_OUR_CODECS = ["blosc", "crc32c"]


def kind_of_damaged(place: Place) -> str | None:
    """The kind of store that was here, if its root file is cut short or gone. None for anything else."""
    with suppress(FileNotFoundError, NotADirectoryError, ValueError):
        json.loads(place.read(ROOT))
        return None
    kind = next((kind for member, kind in _KIND_BY_MEMBER.items() if _has(place, member)), None)
    if kind is None:
        return None
    files = [file for file in place.files() if "/." not in file]
    nodes = {file.removesuffix(ROOT) for file in files if file.endswith(f"/{ROOT}")}
    chunks = [file for file in files if not file.endswith(f"/{ROOT}")]
    arrays = {f"{file}/".rpartition("/c/")[0] + "/" for file in chunks}
    # Any other file is somebody's own, and so is an array that is packed in another way.
    return kind if arrays and arrays <= nodes and all(_is_ours(place, key) for key in arrays) else None


def _has(place: Place, member: str) -> bool:
    try:
        place.read(f"{member}/{ROOT}")
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _is_ours(place: Place, array: str) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        codecs = json.loads(place.read(f"{array}{ROOT}".lstrip("/")))["codecs"]
        return [codec["name"] for codec in codecs[1:]] == _OUR_CODECS
    return False
