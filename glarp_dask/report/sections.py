"""From any result to what its report says, and to the report's figures alone."""

from collections.abc import Sequence
from html import escape
from os import PathLike
from typing import Any

from matplotlib.figure import Figure

from glarp_dask._core.errors import InputError
from glarp_dask.evaluate.backtest import Backtest
from glarp_dask.evaluate.compare import Comparison
from glarp_dask.evaluate.group.result import GroupTest
from glarp_dask.evaluate.stored import load
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.report.charts import png
from glarp_dask.report.pages.backtest_page import backtest_contents
from glarp_dask.report.pages.comparison_page import comparison_contents
from glarp_dask.report.pages.fit_page import Wishes, fit_contents
from glarp_dask.report.pages.group_page import group_contents
from glarp_dask.report.pages.parts import Contents


class _Figures(dict[str, Figure]):
    """Figures by name, which a notebook shows with their captions."""

    def __init__(self, page: Contents) -> None:
        self._pictures = [picture for section in page.sections for picture in section.pictures]
        super().__init__({picture.name: picture.figure for picture in self._pictures})

    def _repr_html_(self) -> str:
        return "".join(
            f'<figure class="tex2jax_ignore mathjax_ignore"><img alt="{escape(name)}" style="max-width:100%" '
            f'src="data:image/png;base64,{png(figure)}"><figcaption>{escape(caption)}</figcaption></figure>'
            for name, figure, caption in self._pictures
        )


def figures(
    result: Any,
    data: Any = None,
    *,
    series: Sequence[Any] | str | None = None,
    anatomy: str | PathLike[str] | None = None,
) -> dict[str, Figure]:
    """The matplotlib figures of `write_report`, by name. A notebook shows them; `savefig` saves one.

    `series` names those whose forecasts and lag curves are drawn. `data` and `anatomy` are as for
    `write_report`.
    """
    chosen = [] if series is None else [series] if isinstance(series, str | int) else list(series)
    return _Figures(contents(result, Wishes(data, anatomy=anatomy, series=chosen)))


def contents(result: Any, wishes: Wishes) -> Contents:
    result = load(result) if isinstance(result, str | PathLike) else result
    if wishes.refit_halves and not isinstance(result, LDSFit | NetworkFit):
        raise InputError("`refit_halves` (--refit-halves) is for an LDS or a single network. Leave it out.")
    if isinstance(result, Fit):
        return fit_contents(result, wishes)
    if isinstance(result, Backtest):
        return backtest_contents(result)
    if isinstance(result, Comparison):
        return comparison_contents(result)
    if isinstance(result, GroupTest):
        return group_contents(result)
    raise InputError(
        f"Cannot report on a {type(result).__name__}. Give a fit, backtest, comparison or stored group test, "
        "or its path."
    )
