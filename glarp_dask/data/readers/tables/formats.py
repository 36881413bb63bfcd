"""Open a file of any tabular format as a `Table`."""

import csv
import datetime
import io
import json
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.opening import damage_named, open_binary
from glarp_dask._core.text import text_blocks
from glarp_dask.data.names import find, suggest, tidy
from glarp_dask.data.readers.inputs import format_of
from glarp_dask.data.readers.options import TableOptions
from glarp_dask.data.readers.tables.cells import kind_of
from glarp_dask.data.readers.tables.delimited import delimited_table
from glarp_dask.data.readers.tables.parquet import parquet_table, simple_column
from glarp_dask.data.readers.tables.table import Chunk, Table


def open_table(path: str, options: TableOptions) -> Table:
    kind = format_of(path)
    if kind == "text":
        return delimited_table(path, lambda: text_blocks(path, options.encoding), options)
    openers = {"excel": _excel, "json": _json, "parquet": parquet_table}
    if kind not in openers:
        raise InputError(f"{path} should be a table (text, Excel, JSON Lines or Parquet), but it is {kind}.")
    return openers[kind](path, options)


def _excel(path: str, options: TableOptions) -> Table:
    """A sheet is written out as text, so that titles and headers are found in the one way."""
    import openpyxl

    with open_binary(path) as stream, damage_named(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which we skip
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        titles = [sheet.title for sheet in sheets]
        if options.sheet is not None:
            sheets = [sheets[place] for place in find(options.sheet, titles)]
            if not sheets:
                raise InputError(f"{path} has no sheet {options.sheet!r}. {suggest(options.sheet, titles)}")
        title = ""
        rows: list[list[str]] = []
        for sheet in sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible"):
            sheet.reset_dimensions()
            cells = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True)]
            has_data = (
                sum(any(kind_of(cell) in ("number", "date") for cell in row) for row in cells[:300]) > 2
            )
            if has_data or not any(map(any, rows)):
                title, rows = sheet.title, cells
            if has_data:  # a cover sheet is passed over
                break
    if len(sheets) > 1:
        warn(f"{path} has the sheets {name_some(titles)}; {title!r} was read. Choose with 'sheet'.")
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return delimited_table(path, lambda: iter([text.getvalue()]), options, ",")


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):  # stored as a fraction of a day, so a little off
        cell += datetime.timedelta(microseconds=500)
        return str(cell.isoformat(" ", "milliseconds"))
    return "" if cell is None else str(cell).replace("\r", " ")


def _flat(record: Any, prefix: str = "") -> dict[str, str | None]:
    cells: dict[str, str | None] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flat(value, f"{prefix}{key}.")
        else:
            cells[prefix + key] = None if value is None or value == "" else str(value)
    return cells


def _records(path: str, options: TableOptions) -> Iterator[dict[int, dict[str, str | None]]]:
    """Blocks of flat records by line: JSON Lines, or one JSON list of records or object of columns."""
    decode = json.JSONDecoder(parse_float=str, parse_int=str).decode
    blocks = text_blocks(path, options.encoding)
    line = 0
    for block in blocks:
        if not line and (whole := _one_document(block, blocks, path)) is not None:
            yield {number: _flat(record) for number, record in enumerate(whole, 1)}
            return
        records = {}
        for text in block.removesuffix("\n").split("\n"):
            line += 1
            if not text.strip() or text.lstrip().startswith(("```", "#", "//")):
                continue
            try:
                records[line] = _flat(decode(text.strip().rstrip(",")))
            except (ValueError, AttributeError, RecursionError):
                raise InputError(
                    f"{path}, line {line:,} is not one JSON object: {text[:60]!r}. Is the file cut short?"
                ) from None
        yield records


def _one_document(block: str, rest: Iterator[str], path: str) -> list[dict[str, Any]] | None:
    start = block.lstrip().partition("\n")
    if not start[0].startswith("[") and start[0].strip() != "{" and (start[2].strip() or "[" not in start[0]):
        return None
    with damage_named(path, "JSON"):
        whole = json.loads(block + "".join(rest), parse_float=str, parse_int=str)
    if isinstance(whole, dict) and all(isinstance(column, list) for column in whole.values()):
        if len(whole) == 1 and all(isinstance(item, dict) for item in next(iter(whole.values()))):
            (whole,) = whole.values()
        elif len({len(column) for column in whole.values()}) == 1:
            whole = [dict(zip(whole, row, strict=True)) for row in zip(*whole.values(), strict=True)]
    if not isinstance(whole, list) or not all(isinstance(record, dict) for record in whole):
        raise InputError(
            f"{path} is JSON, but no table: that would be a list of records, or one on each line."
        )
    return whole


def _json(path: str, options: TableOptions) -> Table:
    opening = next(_records(path, options), {})
    keys = list(dict.fromkeys(key for record in opening.values() for key in record))
    if not keys:
        raise InputError(f"{path} has no rows of data.")

    def chunks() -> Iterator[Chunk]:
        for records in _records(path, options):
            if late := set().union(*records.values()).difference(keys):
                warn(
                    f"{path}: these fields first appear far down, and were left out: "
                    f"{name_some(sorted(late))}."
                )
            with damage_named(path, "valid text"):
                columns = [
                    pa.array([record.get(key) for record in records.values()], pa.string()) for key in keys
                ]
            yield Chunk(columns, np.fromiter(records, np.int64))

    return Table(path, [tidy(key) for key in keys], chunks, options, ",")


def frame_table(frame: pd.DataFrame, name: str, options: TableOptions) -> Table:
    """A data frame as the file that it would be saved as. An index that only numbers the rows is left out."""
    is_row_number = frame.index.names == [None] and frame.index.dtype.kind == "i"
    index = frame.index.to_frame().set_axis([each or "" for each in frame.index.names], axis=1)
    columns = [*([] if is_row_number else index.items()), *frame.items()]
    if frame.empty:
        raise InputError(f"{name} has no rows of data.")
    chunk = Chunk([_frame_column(column) for _, column in columns], 1 + np.arange(len(frame)))
    return Table(name, [tidy(str(title)) for title, _ in columns], lambda: iter([chunk]), options)


def _frame_column(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    try:
        cells = pa.array(column, from_pandas=True)
    except pa.ArrowException:  # text and numbers in one column
        cells = pa.array(column.astype("string"), from_pandas=True)
    return simple_column(cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells)
