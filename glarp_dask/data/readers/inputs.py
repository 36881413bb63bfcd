"""From what the user named (paths, patterns, folders, URLs) to files of a known format."""

import glob
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.files import PathLike, is_url
from glarp_dask._core.opening import damage_named, file_system, is_on_web, open_binary
from glarp_dask._core.types import Array
from glarp_dask.data.names import natural
from glarp_dask.data.readers.data_sets import PARQUET_ENDINGS, PARTITION, DataSet
from glarp_dask.data.store.places import place_of

_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
_ENDINGS = {
    "text": ".csv .tsv .tab .txt .dat .1d .log .psv .tsf .dly .data .rdb",
    "parquet": " ".join(PARQUET_ENDINGS),
    "excel": ".xlsx .xlsm",
    "json": ".jsonl .ndjson .json",
    "numpy": ".npy .npz",
    "matlab": ".mat",
    "nwb": ".nwb",
    "zarr": ".zarr",
    "image": ".nii .gii",
    "netcdf": ".nc .nc4",
}
_FORMATS = {ending: name for name, endings in _ENDINGS.items() for ending in endings.split()}
_SIGNATURES = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "numpy",
    b"MATLAB ": "matlab",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"\x89HDF": "netcdf",
    b'{"': "json",
}
_ZARR_ROOTS = ("zarr.json", ".zgroup", ".zarray")
_NOT_DATA = ("readme", "license", "licence", "changes", "citation", "~$", "_")
SKIP_ADVICE = "To go on without such runs, give unreadable='skip' (--unreadable skip)."
COPY_AGAIN = "Copy or download it again."


def _split_name(path: PathLike) -> tuple[str, str]:
    name = PurePath(path)
    name = name.with_suffix("") if name.suffix.lower() in _COMPRESSED else name
    return name.stem, name.suffix.lower()


def stem(path: PathLike) -> str:
    return _split_name(path)[0]


def short_names(paths: Sequence[str]) -> list[str]:
    """A different name for each file: its stem, with as many folders as that takes."""
    for depth in range(max(len(PurePath(path).parts) for path in paths)):
        names = ["/".join([*PurePath(path).parts[-1 - depth : -1], stem(path)]) for path in paths]
        if len(set(names)) == len(names):
            return names
    return [PurePath(path).name for path in paths]


def _is_store(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or any((path / root).is_file() for root in _ZARR_ROOTS)


def expand(given: Any) -> list[str]:
    """Absolute paths and URLs. The order given is kept; patterns and folders are sorted naturally."""
    items = [given] if isinstance(given, str | os.PathLike) or not hasattr(given, "__iter__") else list(given)
    if not items or not all(isinstance(item, str | os.PathLike) and str(item) for item in items):
        raise InputError("Give a path, a pattern or a list of them to read. Models take arrays directly.")
    paths: list[str] = []
    for item in items:
        try:
            paths += _expand_url(place_of(item).address) if is_url(item) else _expand_local(os.fspath(item))
        except OSError as error:
            raise InputError(f"Cannot read {item}: {error.strerror or error}.") from error
    if repeated := [path for path, count in Counter(paths).items() if count > 1]:
        warn(f"These files are given more than once: {name_some(repeated)}.")
    return paths


def _expand_url(address: str) -> list[str]:
    """The address itself, or the parts below it if it names a Parquet data set in an object store."""
    if is_on_web(address) or not address.lower().endswith(PARQUET_ENDINGS):
        return [address]
    system, prefix = file_system(address)
    with damage_named(address, "Parquet"):
        below = [name.removeprefix(prefix) for name in sorted(system.find(prefix), key=natural)]
    parts = [name for name in below if name.endswith(PARQUET_ENDINGS) and "/_" not in name]
    return [address + name for name in parts] or [address]


def _expand_local(text: str) -> list[str]:
    path = Path(text.removeprefix("file://")).expanduser()
    if path.exists() or (path.suffix == ".zarr" and place_of(path).finished().exists()):
        found = [path]
    else:
        found = [Path(name) for name in sorted(glob.glob(str(path), recursive=True), key=natural)]  # noqa: PTH207
    if not found:
        is_pattern = any(mark in text for mark in "*?[")
        raise InputError(f"No file matches {text}." if is_pattern else f"There is no file {text}.")
    files = [
        file
        for each in found
        for file in (_in_folder(each) if each.is_dir() and not _is_store(each) else [each])
    ]
    return [os.path.abspath(file) for file in files]  # noqa: PTH100 (a link keeps its own name and ending)


def _walk(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name.lower().startswith((".", *_NOT_DATA)) and not PARTITION.fullmatch(path.name):
            continue
        if path.is_dir() and not _is_store(path):
            yield from () if path.is_symlink() else _walk(path)
        elif _split_name(path)[1] in _FORMATS and path.suffix.lower() != ".json":
            yield path


def _in_folder(folder: Path) -> list[Path]:
    """The data files below a folder: its images if it has any, else its commonest kind of file."""
    files = sorted(_walk(folder), key=natural)
    if not files:
        raise InputError(f"The folder {folder} holds no file of a known format. Name the files to read.")
    images = [file for file in files if _FORMATS[_split_name(file)[1]] == "image"]
    if images:
        runs = [file for file in images if "bold" in stem(file).replace(".", "_").split("_")]
        return runs or [file for file in images if "mask" not in file.name.lower()] or images
    ending = Counter(_split_name(file)[1] for file in files).most_common(1)[0][0]
    if others := [file.name for file in files if _split_name(file)[1] != ending]:
        warn(f"Only the {ending} files of {folder} were read, not {name_some(others)}.")
    return [file for file in files if _split_name(file)[1] == ending]


def names_image(path: str) -> bool:
    return _FORMATS.get(_split_name(path)[1]) == "image"


def format_of(path: str) -> str:
    """The format that the name says, or else the one that the first bytes say, or else text."""
    if isinstance(path, DataSet):
        return "parquet"
    ending = _split_name(path)[1]
    if ending in (".xls", ".ods", ".numbers", ".rds", ".rdata", ".pkl", ".pickle"):
        raise InputError(f"{path}: {ending} files are not read. Save the table as CSV, Parquet or .xlsx.")
    if ending == ".zarr" or (not ending if is_url(path) else Path(path).is_dir()):
        return "zarr"
    if not is_url(path):
        if not Path(path).is_file():
            raise InputError(f"{path} is not an ordinary file. Save the stream to a file, and read that.")
        if not Path(path).stat().st_size:
            raise InputError(
                f"{path} is empty (0 bytes): a placeholder, or an export or download that failed."
            )
    if ending in _FORMATS:
        return _FORMATS[ending]
    with open_binary(path) as stream:
        start = stream.read(8)
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), "text")


def require_content(path: Path) -> None:
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty (0 bytes): a placeholder, or a copy that failed. {COPY_AGAIN}")


def run_labels(paths: list[str], lengths: list[int]) -> Array:
    """The segment of each row: its file's name, or the file's number if one is given twice."""
    names = short_names(paths)
    return np.repeat(np.array(names, object) if len(set(names)) == len(names) else range(len(names)), lengths)
