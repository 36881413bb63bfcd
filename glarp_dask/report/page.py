"""One HTML page for any result, which needs no other file and no network."""

import base64
import hashlib
from importlib.resources import files
from os import PathLike
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from glarp_dask._core.files import atomic_file
from glarp_dask.data.outputs import Writes, check_output
from glarp_dask.evaluate.stored import sources_of
from glarp_dask.report.charts import png, short
from glarp_dask.report.pages.fit_page import Wishes
from glarp_dask.report.sections import contents

PAGE = Writes((".html", ".htm"))
_MOST_CELLS = 30_000
_LONGEST_TEXT = 100
_NAMING_COLUMNS = (
    "source",
    "target",
    "series",
    "state",
    "subject",
    "fit",
    "first",
    "second",
    "model",
    "input",
)


def write_report(
    result: Any,
    path: str | PathLike[str],
    data: Any = None,
    *,
    refit_halves: bool = False,
    test_edges: bool | None = None,
    anatomy: str | PathLike[str] | None = None,
) -> None:
    """Write a self-contained page on a fit, backtest, comparison or group test, or on its store.

    `data` are a fit's training data, if it cannot find them itself. With `refit_halves`, the page also
    says how well a network's edges or an LDS's maps repeat, as `split_half` does. `anatomy` is an image to
    draw beneath the maps of a scan.

    Edges are tested at a false discovery rate of 0.05, unless targets × sources × lags × steps exceed
    2 · 10¹⁰; `test_edges` settles it either way. With six subjects or more, their mean is tested.

    To stay light, a page has at most 12 maps, 120 arrows, 30,000 cells in a table, and 5,000 series to choose
    from, with 500,000 of their latest values. It says what it leaves out.

    Counts that are zero in nine tenths of the steps are shown as totals, over a round span in which the
    typical series has an event. A band passes its check if it covers within 4 points of its share, or within
    chance. The middle half may be 10 points off, and halves must correlate by 0.5. The errors pass their
    check unless over a fifth of the series have a clear lag-1 autocorrelation above 0.15. Forecasts pass if
    they beat the last value on held-out steps, where the fit has such, and both it and the average on the
    training steps. Their mean must stay within 10 times the largest recent value.
    """
    check_output(path, PAGE, [result, sources_of(result), sources_of(data), anatomy])
    page = contents(result, Wishes(data, refit_halves, test_edges, anatomy))
    scripts = [_asset("tables.js")]
    if any(section.explorer for section in page.sections):
        from plotly.offline import get_plotlyjs

        scripts += [get_plotlyjs(), _asset("explorer.js")]
    templates = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    templates.filters |= {
        "png": png,
        "rows": _rows,
        "kinds": _kinds,
        "slug": lambda title: title.lower().replace(" ", "-"),
    }
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    # The browser runs no scripts but these, whatever names the data hold.
    hashes = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    text = templates.from_string(_asset("page.html")).render(
        page=page, style=_asset("page.css"), scripts=scripts, hashes=hashes
    )
    with atomic_file(path) as unfinished:
        unfinished.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def _kinds(table: pd.DataFrame) -> list[tuple[str, str]]:
    """Each column's title, and whether it holds a "name" to filter by, a "number" or other "text"."""
    return [
        (str(title), "name" if title in _NAMING_COLUMNS else "number" if kind.kind in "iuf" else "text")
        for title, kind in table.dtypes.items()
    ]


def _rows(table: pd.DataFrame) -> list[list[str]]:
    """The first rows as text: as many as keep the page light."""

    def text(value: Any) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.4g}"
        return short(value, _LONGEST_TEXT)

    return [
        [text(value) for value in row]
        for row in table.head(_MOST_CELLS // table.shape[1]).itertuples(index=False)
    ]
