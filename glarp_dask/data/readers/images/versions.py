"""BIDS files that hold the same run in several versions, and so are not several runs."""

from collections.abc import Sequence
from pathlib import Path

from glarp_dask._core.errors import InputError, name_some

_VERSIONS = {
    "part": "parts of the complex signal",
    "echo": "echoes",
    "rec": "reconstructions",
    "space": "spaces",
    "res": "resolutions",
    "den": "densities",
    "desc": "versions",
}


def ask_about_versions(paths: Sequence[Path]) -> None:
    """Refuse files whose names differ only in an entity such as `echo-`, and magnitudes beside phases."""
    runs: dict[tuple[object, ...], list[Path]] = {}
    for path in paths:
        others = [word for word in path.name.split("_") if word.partition("-")[0] not in _VERSIONS]
        runs.setdefault((path.parent, *others), []).append(path)
    for files in runs.values():
        for entity, plural in _VERSIONS.items() if len(files) > 1 else ():
            _require_one(entity, files, f"{plural} of one run, not separate runs")
    _require_one("part", paths, f"different {_VERSIONS['part']}", unnamed="part-mag")


def _require_one(entity: str, paths: Sequence[Path], what: str, unnamed: str = "") -> None:
    examples: dict[str, str] = {}
    for path in paths:
        words = (word for word in path.name.split("_")[:-1] if word.startswith(f"{entity}-"))
        examples.setdefault(next(words, unnamed), path.name)
    if len(examples) < 2:
        return
    usual = next((word for word in ("part-mag", "desc-preproc") if word in examples), max(examples))
    combine = ", or combine the echoes first, as tedana does" * (entity == "echo")
    raise InputError(
        f"{name_some(examples.values(), 3)} are {what}. Which should be read? Name only those files, with a "
        f"pattern such as '*_{usual}_*'{combine}. To read them all as runs even so, give stack='segments'."
    )
