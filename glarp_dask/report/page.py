"""One HTML page for any result, which needs no other file and no network."""

import base64
import hashlib
import io
import warnings
from importlib.resources import files
from os import PathLike
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from glarp_dask._core.files import atomic_file
from glarp_dask.data.outputs import Writes, check_output
from glarp_dask.evaluate.stored import sources_of
from glarp_dask.report.charts import short
from glarp_dask.report.sections import contents

PAGE = Writes((".html", ".htm"))
_MOST_CELLS = 30_000
_LONGEST_TEXT = 100


def write_report(
    result: Any, path: str | PathLike[str], data: Any = None, *, refit_halves: bool = False
) -> None:
    """Write a self-contained page on a fit, backtest, comparison or group test, or on its store.

    `data` are a fit's training data, if it cannot find them itself. With `refit_halves`, the page also
    says how well a network's edges or an LDS's maps repeat, as `split_half` does.
    """
    check_output(path, PAGE, [result, sources_of(result), sources_of(data)])
    assets = {
        name: (files(__package__) / "assets" / name).read_text("utf-8")
        for name in ("page.html", "page.css", "page.js")
    }
    templates = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    templates.filters |= {"png": _png, "rows": _rows}
    # The browser runs no script but this one, whatever names the data hold.
    script_hash = base64.b64encode(hashlib.sha256(assets["page.js"].encode()).digest()).decode()
    page = templates.from_string(assets["page.html"]).render(
        page=contents(result, data, refit_halves=refit_halves),
        style=assets["page.css"],
        script=assets["page.js"],
        script_hash=script_hash,
    )
    with atomic_file(path) as unfinished:
        unfinished.write_text(page, encoding="utf-8", errors="replace", newline="\n")


def _png(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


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
