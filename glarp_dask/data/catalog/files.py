"""Finding a data set's files, each with labels such as its subject, and hashing them."""

import glob
import hashlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.files import is_url
from glarp_dask._core.opening import damage_named, file_system, open_binary
from glarp_dask._core.yaml_file import choices
from glarp_dask.data.names import natural
from glarp_dask.data.readers.inputs import expand
from glarp_dask.data.store.places import place_of

PLACEHOLDER = re.compile(r"(?<!\$)\{([A-Za-z_][A-Za-z_0-9]*)\}")

_TOKENS = re.compile(rf"{PLACEHOLDER.pattern}|\*\*/|.", re.DOTALL)
_WILD = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
_BIDS_NAMES = {"sub": "subject", "ses": "session"}
_BIDS_FILE = re.compile(r"(sub-.+)_bold\.(nii|nii\.gz|dtseries\.nii|func\.gii)")
_BIDS_DERIVED = re.compile(r"_(space|hemi|res|den|desc)-")


class Found(NamedTuple):
    path: str
    labels: dict[str, str]

    @property
    def placeholders(self) -> dict[str, str]:
        """What a reading option may refer to. `scan` is the path up to what fMRIPrep adds to the name."""
        folder, _, name = self.path.rpartition("/")
        scan = _BIDS_DERIVED.split(name.partition("_bold.")[0])[0]
        return {"folder": folder, "scan": f"{folder}/{scan}"} | self.labels


def filled(value: Any, labels: Mapping[str, Any]) -> Any:
    """`value` with each known `{name}` replaced. Standing alone, it keeps the label's type."""
    if isinstance(value, list):
        return [filled(item, labels) for item in value]
    if not isinstance(value, str):
        return value
    if whole := PLACEHOLDER.fullmatch(value):
        return labels.get(whole[1], value)
    return PLACEHOLDER.sub(lambda match: str(labels.get(match[1], match[0])), value)


def matching(pattern: str, folder: Path) -> list[Found]:
    """The files of a path, URL or pattern, in which `{name}` matches like `*` and labels the file."""
    pattern = with_variables(pattern)
    wild = PLACEHOLDER.sub("*", pattern)
    if is_url(pattern):
        wild = place_of(wild).address
        names = _remote_glob(wild) if "*" in wild else [wild]
    elif glob.glob(glob.escape(pattern), root_dir=folder):  # noqa: PTH207
        return [Found(path, {}) for path in expand(folder / pattern)]
    else:
        names = glob.glob(wild, root_dir=folder, recursive=True)  # noqa: PTH207
    labelled = _expression(pattern.rstrip("/") if PLACEHOLDER.search(pattern) else "**/*")
    found = [
        Found(path, match.groupdict())
        for name in sorted(names, key=natural)
        if (match := labelled.fullmatch(name.rstrip("/")))
        for path in expand(name if is_url(name) else folder / name)
    ]
    if not found:
        raise InputError(f"No file matches {pattern if is_url(pattern) else folder / pattern}.")
    return found


def _expression(pattern: str) -> re.Pattern[str]:
    parts: list[str] = []
    for token in _TOKENS.finditer(pattern):
        group = f"(?P<{token[1]}>[^/]+?)"
        named = f"(?P={token[1]})" if group in parts else group
        parts.append(named if token[1] else _WILD.get(token[0], re.escape(token[0])))
    return re.compile("".join(parts), re.DOTALL)


def _remote_glob(pattern: str) -> list[str]:
    system, path = file_system(pattern)
    with damage_named(pattern, "a place that can be listed"):
        return [system.unstrip_protocol(name) for name in system.glob(path)]


def bids_entities(name: str) -> dict[str, str]:
    """The labels in a name such as `sub-01_task-rest_bold`. Any other name has none."""
    parts = name.split("_") if name.startswith("sub-") else []
    pairs = (part.partition("-") for part in parts)
    return {_BIDS_NAMES.get(key, key): value for key, _, value in pairs if value}


def bids_runs(root: Path) -> list[Found]:
    """The BOLD runs of a BIDS tree, labelled with the entities in their names and their `extension`."""
    found = []
    for file in sorted([*root.glob("sub-*/func/*"), *root.glob("sub-*/ses-*/func/*")], key=natural):
        if match := _BIDS_FILE.fullmatch(file.name):
            found.append(Found(str(file), bids_entities(match[1]) | {"extension": match[2]}))
    if not found:
        raise InputError(f"{root} holds no BOLD runs such as sub-01/func/sub-01_task-rest_bold.nii.gz.")
    return found


def require_one_version(files: Sequence[Found]) -> None:
    """fMRIPrep writes each run in several spaces, which must not be read as further runs."""
    versions: dict[tuple[str, str], Found] = {}
    for file in files:
        first = versions.setdefault((file.placeholders["scan"], file.labels.get("hemi", "")), file)
        if differing := [name for name, value in file.labels.items() if first.labels.get(name) != value]:
            raise InputError(
                f"One run has several versions, such as {Path(first.path).name} and {Path(file.path).name}. "
                f"Choose one under 'where', by {name_some(differing)}."
            )


def label_values(files: Iterable[Found]) -> dict[str, list[str]]:
    values: dict[str, dict[str, None]] = {}
    for file in files:
        for name, value in file.labels.items():
            values.setdefault(name, {})[value] = None
    return {name: sorted(seen, key=natural) for name, seen in values.items()}


def selected(files: list[Found], wanted: Mapping[str, Any]) -> list[Found]:
    """The files whose labels have the wanted value, or one of a list. The number 1 matches `01`."""
    for name, given in wanted.items():
        known = label_values(files)
        if name not in known:
            raise InputError(f"The files have no label {name!r}. {choices(name, known)}")
        kept = set()
        for value in given if isinstance(given, list) else [given]:
            exact = [text for text in known[name] if text == str(value)]
            if not (same := exact or [text for text in known[name] if text.lstrip("0") == str(value)]):
                raise InputError(f"No file has the {name} {value!r}. There are {name_some(known[name])}.")
            kept.update(same)
        files = [file for file in files if file.labels.get(name) in kept]
    return files


def members(path: str) -> dict[str, dict[str, Any]]:
    """A file, or every file of a store, with what its file system says of it."""
    system, inner = file_system(path)
    with damage_named(path, "a readable file"):
        listing = system.find(inner, detail=True) if system.isdir(inner) else {inner: system.info(inner)}
    return {path + name.removeprefix(inner): about for name, about in sorted(listing.items())}


def checksum(paths: Iterable[str]) -> str:
    """SHA-256 of the files' bytes, one after another: what `cat FILES | sha256sum` gives."""
    digest = hashlib.sha256()
    for member in (member for path in paths for member in members(path)):
        with open_binary(member) as stream, damage_named(member, "a readable file"):
            while block := stream.read(2**22):
                digest.update(block)
    return f"sha256:{digest.hexdigest()}"


def with_variables(text: str) -> str:
    """Fill in `${NAME}` from the environment, and `~`."""

    def value(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise InputError(f"Set the environment variable {match[1]}, which {text} needs.")
        return os.environ[match[1]]

    if "\0" in text:
        raise InputError(f"{text!r} is not a path.")
    return os.path.expanduser(re.sub(r"\$\{(\w+)\}", value, text))  # noqa: PTH111 (a URL must stay as it is)


def anchored(text: str, folder: Path) -> str:
    """A path from a file in `folder`, as an absolute path or a URL."""
    text = with_variables(text)
    return place_of(text).address if is_url(text) else os.path.normpath(folder / text)
