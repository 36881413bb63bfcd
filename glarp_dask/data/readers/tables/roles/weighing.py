"""Weigh the readings of a whole table against each other: wide, long, or a log of events."""

from collections.abc import Sequence

from glarp_dask._core.errors import name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.tables.cells import label
from glarp_dask.data.readers.tables.roles import questions, words
from glarp_dask.data.readers.tables.roles.bookkeeping import (
    COORDINATE,
    DATE_PART,
    IDENTIFIER,
    axis_named,
)
from glarp_dask.data.readers.tables.roles.doubts import (
    ask_about_finer_time,
    ask_about_places,
    ask_about_repeats,
    ask_about_trials,
)
from glarp_dask.data.readers.tables.roles.evidence import Evidence, titles
from glarp_dask.data.readers.tables.roles.record import Roles
from glarp_dask.data.readers.tables.roles.timed_table import TimedTable
from glarp_dask.data.readers.tables.table import Table


def weigh(timed: TimedTable, key: list[Evidence] | None) -> Roles:
    """The reading that the rows bear out, or a question if there are several."""
    ask_about_trials(timed)
    if always := [timed.column_at(place) for place in timed.table.names_series if not timed.series]:
        return _long(timed, [*(each for each in key or [] if each.place != always[0].place), *always], True)
    if timed.series:
        return _with_given_series(timed, key)
    # Without bins, `agg` can only be meant for rows that the whole key would keep apart.
    is_combined = timed.options.agg == "count" or (timed.options.agg and timed.options.every is None)
    if key and not is_combined:
        ask_about_finer_time(timed, key)
        return _long(timed, key, is_panel=True)
    candidates = [each for each in timed.named or timed.labels if each.n_distinct > 1 or not timed.has_values]
    if _is_wide(timed, candidates):
        return _wide(timed)
    if len(candidates) > 1 and not timed.named:
        raise questions.which_series(timed.table, candidates)
    return _long(timed, candidates[:1], timed.has_values and timed.rows.is_panel(candidates[:1], 0.8))


def _is_wide(timed: TimedTable, candidates: Sequence[Evidence]) -> bool:
    """Whether each row is one time step, though the `candidates` could name the series of events."""
    rows = timed.rows
    hardly_repeats = rows.n_moments > 0.9 * rows.size
    one_row_a_step = hardly_repeats and rows.n_steps < 2 * rows.size
    if timed.has_values:
        return not candidates or one_row_a_step or (hardly_repeats and not timed.named)
    return one_row_a_step and bool(not words.ACTOR.match(candidates[0].name) if candidates else timed.columns)


def _with_given_series(timed: TimedTable, key: list[Evidence] | None) -> Roles:
    options = timed.options
    if key and key != timed.series and not options.agg and not (options.every and timed.given.values):
        more = [column for column in key if column not in timed.series]
        value = {} if timed.given.values or not timed.numbers else {"value": _values_for(timed, key)[0].title}
        raise questions.question(
            f"{timed.table.name} has several rows at one time for each {name_some(titles(timed.series))}: "
            f"one for each {name_some(titles(more))}.",
            [
                ("a series for each combination", {"series": titles(key)} | value),
                ("their sums, if none of them is a total already", value | {"agg": "sum"}),
            ],
        )
    return _long(timed, timed.series, timed.has_values and timed.rows.is_panel(timed.series, 0.8))


def _values_for(timed: TimedTable, key: Sequence[Evidence]) -> list[Evidence]:
    """The columns that could be the value: those that change within a series, if any does."""
    numbers = [column for column in timed.numbers if column not in key]
    if len(numbers) < 2 or len(numbers) > 50:
        return numbers
    series = timed.rows.series(key)
    return [column for column in numbers if not column.is_fixed_by(series)] or numbers


def _long(timed: TimedTable, key: Sequence[Evidence], is_panel: bool) -> Roles:
    options, roles = timed.options, _roles(timed, is_long=True)
    roles.series = [column.place for column in key]
    is_counted = options.agg == "count" or not (timed.has_values or options.agg)
    values = [] if roles.values or is_counted else _values_for(timed, key)
    plainly = [column for column in values if words.VALUE.fullmatch(column.name)]
    if not is_panel and _has_copied_rows(timed, key, values):
        is_panel = True
        warn(f"{timed.table.name} has rows that are exact copies of others. Remove them, or give agg='max'.")
    is_panel = is_panel and (timed.table.has_header or not options.every)
    if not roles.values and not is_counted and (options.agg or plainly or (values and is_panel)):
        if len(plainly or values) != 1:
            raise questions.which_value(timed.table, key, plainly or values, timed.rows)
        (value,) = plainly or values
        roles.values = [value.place]
        if rest := [column for column in values if column is not value]:
            warn(
                f"{timed.table.name}: the values were taken from {value.title!r}, not from "
                f"{name_some(titles(rest))}. Choose with 'value'."
            )
    elif values and (timed.rows.are_days or not all(column.is_whole for column in values)):
        warn(
            f"{timed.table.name}: its rows were counted as events, and the numbers in "
            f"{name_some(titles(values))} were not used. If one of them is what was measured, give it "
            "as 'value', and say with 'every' and 'agg' how to combine its rows."
        )
    series = timed.rows.series(key) if roles.values and key else None
    for column in timed.columns:
        if column not in key and column.place not in roles.values:
            roles.left_out[column.place] = _spare_role(timed, column, series, roles)
    return roles


def _has_copied_rows(timed: TimedTable, key: Sequence[Evidence], values: Sequence[Evidence]) -> bool:
    """A panel that was pasted in twice repeats whole rows, where events would differ in their numbers."""
    rows, varying = timed.rows, [column for column in values if column.n_distinct > 5]
    return bool(varying) and rows.fill(key) > 0.9 and rows.n_cells([*key, *varying]) == rows.n_cells(key)


def _spare_role(timed: TimedTable, column: Evidence, series: Array | None, roles: Roles) -> str:
    is_fixed = series is not None and column.kind != "missing" and column.is_fixed_by(series)
    if is_fixed and (axis := axis_named(column)):
        if axis != "height":
            roles.coordinates.setdefault(axis, column.place)
        return COORDINATE
    if column in timed.aside:
        return timed.aside[column]
    if is_fixed:
        return IDENTIFIER if column.kind == "text" or column.has_leading_zeros else "fixed for each series"
    return {"number": "number", "missing": "empty"}.get(column.kind, "text")


def _wide(timed: TimedTable) -> Roles:
    roles = _roles(timed, is_long=False)
    ask_about_repeats(timed)
    ask_about_places(timed)
    if roles.values:
        roles.others = roles.values
        roles.left_out |= {each.place: timed.aside.get(each, "not chosen") for each in timed.columns}
    elif not timed.keeps_bookkeeping:
        fixed = {each: COORDINATE for each in timed.columns if axis_named(each) and each.n_distinct == 1}
        leave_out(timed.table, roles, timed.aside | (fixed if len(fixed) < len(timed.numbers) else {}))
    return roles


def _roles(timed: TimedTable, is_long: bool) -> Roles:
    given = timed.given
    places = [column for column in timed.columns if timed.names_place(column) and column.n_distinct == 1]
    return Roles(
        timed.time,
        [place for place in given.free if place not in timed.time.places],
        is_long,
        values=list(given.values),
        segment=given.segment,
        left_out=dict.fromkeys(given.dropped, "dropped"),
        identity=tuple(label(column.cells[0].as_py()) for column in places),
    )


def leave_out(table: Table, roles: Roles, aside: dict[Evidence, str]) -> None:
    """Keep columns that measure nothing from becoming the series of a wide table, and say so."""
    places = {column.place: role for column, role in aside.items()}
    roles.left_out |= places
    roles.others = [place for place in roles.others if place not in places]
    plural = {DATE_PART: "further times or parts of the date"}
    found = [
        f"{name_some(column.title for column in aside if aside[column] == role)} ({plural.get(role, role)})"
        for role in dict.fromkeys(aside.values())
    ]
    if found:
        warn(
            f"{table.name}: these columns measure nothing and were left out: {'; '.join(found)}. To read "
            "one after all, list it in 'value'."
        )
