"""A table as text that fits the terminal."""

import shutil

import pandas as pd

_LABELS = ("model", "fold", "time", "horizon", "series", "source", "target", "lag", "fit")


def wrapped(table: pd.DataFrame) -> str:
    """The table as text. Columns that would pass the terminal's edge go below, with the labels repeated."""

    def text(columns: list[str]) -> str:
        shown = [name for name in table if name in labels or name in columns]
        return table[shown].to_string(index=False, float_format="{:.4g}".format)

    labels, width = [name for name in table if name in _LABELS], shutil.get_terminal_size((110, 24)).columns
    if table.empty or not labels:  # nothing would tell the rows of a lower block apart
        return text(list(table))
    blocks: list[list[str]] = [[]]
    for name in table.columns.drop(labels):
        if blocks[-1] and len(text([*blocks[-1], name]).partition("\n")[0]) > width:
            blocks.append([])
        blocks[-1].append(name)
    return "\n\n".join(map(text, blocks))
