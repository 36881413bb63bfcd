"""Which Parquet files are the parts of one table, as Spark, Dask, Arrow and pandas write them."""

import re
from pathlib import Path

from glarp_dask._core.errors import InputError

PARQUET_ENDINGS = (".parquet", ".pq")
PARTITION = re.compile(r"[^=]+=.*")
"""The name of a folder that holds the rows with one value of a column, such as `station=A`."""

_PART = re.compile(r"part[-._]\d|[0-9a-f]{32}-\d")
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata")


class DataSet(str):
    """The path of a folder whose `parts` are one table. It goes wherever the path of a table's file goes."""

    parts: list[str]


def joined_parts(paths: list[str]) -> list[str]:
    """`paths` with one `DataSet` in place of the parts of each data set."""
    groups: dict[str | int, list[str]] = {}
    for number, path in enumerate(paths):
        groups.setdefault(_folder_of_data_set(path) or number, []).append(path)
    tables = []
    for folder, parts in groups.items():
        if len(parts) == 1:
            tables += parts
            continue
        if Path(str(folder), "_delta_log").is_dir():
            raise InputError(
                f"{folder} is a Delta Lake table, whose files may still hold rows that were replaced or "
                "deleted. Export its current rows as plain Parquet."
            )
        table = DataSet(folder)
        table.parts = parts
        tables.append(table)
    return tables


def _folder_of_data_set(path: str) -> str | None:
    """None for a file that is a table by itself, such as one of several runs."""
    if not path.lower().endswith(PARQUET_ENDINGS):
        return None
    *folders, name = re.split(r"[/\\]", path)
    is_partitioned = False
    while folders and PARTITION.fullmatch(folders[-1]):
        folders, is_partitioned = folders[:-1], True
    folder = path[: len("/".join(folders))]
    is_part = (
        is_partitioned
        or _PART.match(name)
        or folder.lower().endswith(PARQUET_ENDINGS)
        or any(Path(folder, marker).exists() for marker in _MARKERS)
    )
    return folder if is_part else None
