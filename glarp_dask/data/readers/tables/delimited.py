"""Rows of delimited text: Arrow's parser for regular blocks, and a forgiving one for the rest."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, pairwise
from pathlib import PurePath

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask.data.readers.options import TableOptions
from glarp_dask.data.readers.tables.aligned import Alignment, find_alignment, parted
from glarp_dask.data.readers.tables.archives import archive_table
from glarp_dask.data.readers.tables.cells import TOTAL
from glarp_dask.data.readers.tables.layout import TableLayout, find_layout, split_rows
from glarp_dask.data.readers.tables.surroundings import declared_codes, split_footer, warn_of_footer
from glarp_dask.data.readers.tables.table import Chunk, Table

_FOOTER_CHARACTERS = 20_000


def delimited_table(
    path: str, blocks: Callable[[], Iterator[str]], options: TableOptions, separator: str | None = None
) -> Table:
    name = PurePath(path).name
    start = next(blocks(), "")
    if (archive := archive_table(path, start, blocks, options)) is not None:
        return archive
    with collect_warnings(quiet=True) as notes:
        layout = find_layout(start, name, options, separator)
    if layout.separator == " ":
        alignment = find_alignment(start.replace("\xa0", " "))
        blocks = partial(_with_cells_apart, blocks, alignment)
        start = next(blocks())
        layout = find_layout(
            start, name, options.model_copy(update={"separator": "\t" if alignment else " "})
        )
    else:
        for note in notes:
            warn(note)
    names = list(range(layout.width)) if layout.names is None else layout.names
    above = [line[0] for line in islice(re.finditer(".*\n", start), layout.lines_above)]
    codes = declared_codes(above, split_footer(start[-_FOOTER_CHARACTERS:].rstrip("\n "), layout)[1])
    return Table(path, list(names), lambda: _chunks(blocks(), layout, name), options, layout.separator, codes)


def _with_cells_apart(blocks: Callable[[], Iterator[str]], alignment: Alignment | None) -> Iterator[str]:
    for number, block in enumerate(each.replace("\xa0", " ") for each in blocks()):
        yield parted(block) if alignment is None else alignment.tabbed(block, is_first=not number)


def _chunks(blocks: Iterator[str], layout: TableLayout, name: str) -> Iterator[Chunk]:
    line = 1
    for block, following in pairwise(chain(blocks, [None])):
        assert block is not None
        if line == 1:
            block = "".join(block.split("\n", layout.lines_above)[layout.lines_above :])
            line += layout.lines_above
        text, footer = (
            (block.removesuffix("\n"), []) if following else split_footer(block.rstrip("\n "), layout)
        )
        chunk = _regular(text, layout, line) or _irregular(text, layout, line, name)
        line += block.count("\n")
        warn_of_footer(footer, name)
        chunk = _without_headers(chunk, layout, name)
        yield chunk if following else _without_totals(chunk, name)


def _regular(text: str, layout: TableLayout, line: int) -> Chunk | None:
    """None if any row needs a closer look."""
    if layout.separator == " " and any(mark in text for mark in ("  ", "\t", " \n", "\n ")):
        if '"' in text:
            return None
        text = "\n".join(" ".join(row.split()) for row in text.split("\n"))
    if not text or "\n\n" in text or f'{layout.separator} "' in text or "```" in text or text[0] == "\n":
        return None
    names = [str(place) for place in range(layout.width)]
    content = (text + "\n").encode()
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            arrow_csv.ParseOptions(delimiter=layout.separator, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != content.count(b"\n"):  # cells with line ends, or a quotation that never closes
        return None
    columns = [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns
    ]
    return Chunk(columns, line + np.arange(table.num_rows))


def _irregular(text: str, layout: TableLayout, line: int, name: str) -> Chunk:
    rows, lines, notes = [], [], []
    width = layout.width
    spare = 1 if layout.names and not layout.names[-1] else 0
    for offset, row in split_rows(text.split("\n"), layout.separator):
        first = row[0].strip() if row else ""
        if first.startswith("```"):
            continue
        if not row or (row == [""] and width > 1):
            if width == 1 and text:
                warn(f"{name} has blank lines, which were skipped. Write NA where a value is missing.")
            continue
        if first == '"' or any(cell.endswith("\n") and text.count('"') % 2 for cell in row[-1:]):
            raise InputError(f"{name}, line {line + offset:,}: a quotation mark opens and never closes.")
        if len(row) != width and not any(cell.strip() for cell in row):
            continue
        is_note = first.startswith("#") or (len(row) == 1 and not first[:1].isdigit())
        if len(row) != width and is_note:
            notes.append((line + offset, layout.separator.join(row)))
        elif len(row) < width - spare or any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"{name}, line {line + offset:,} has {len(row):,} cells, but the table has {width:,} "
                "columns. Mend that line (is the file cut short?), or give 'separator' or 'skip_rows' if "
                "the layout was misjudged."
            )
        else:
            rows.append([*row, ""][:width])
            lines.append(line + offset)
    if notes:
        others = f" and {len(notes) - 1:,} more like it" if len(notes) > 1 else ""
        warn(f"{name}: line {notes[0][0]:,}, {notes[0][1][:40]!r}{others}, is no row and was left out.")
    columns = [pa.array([cell or None for cell in cells], pa.string()) for cells in zip(*rows, strict=True)]
    return Chunk(columns or [pa.array([], pa.string())] * width, np.array(lines, np.int64))


def _without_headers(chunk: Chunk, layout: TableLayout, name: str) -> Chunk:
    """Files that were pasted together repeat their header."""
    named = [
        (column, title) for column, title in zip(chunk.columns[:3], layout.names or (), strict=False) if title
    ]
    if not len(chunk) or len(named) < 2 or not any(title[0].isalpha() for _, title in named):
        return chunk
    repeats = np.ones(len(chunk), bool)
    for column, title in named:
        if not (repeats := repeats & np.asarray(pc.fill_null(pc.equal(column, title), False))).any():
            return chunk
    warn(f"{name}: the header comes again in line {chunk.lines[repeats][0]:,}, and was passed over.")
    return chunk.rows(~repeats)


def _without_totals(chunk: Chunk, name: str) -> Chunk:
    """The last chunk, without the empty rows and the row of totals that spreadsheets leave at the end."""
    filled = np.flatnonzero(chunk.filled(range(len(chunk.columns))))
    end = int(filled[-1]) + 1 if len(filled) else 0
    for column in chunk.columns[:2] if end > 1 else []:
        cell = column[end - 1].as_py()
        if cell and TOTAL.fullmatch(cell.strip()) and pc.sum(pc.equal(column, cell)).as_py() == 1:
            warn(f"{name}: the last row, {cell.strip()!r}, sums up the others and was left out.")
            end -= 1
            break
    return chunk.rows(np.arange(len(chunk)) < end)
