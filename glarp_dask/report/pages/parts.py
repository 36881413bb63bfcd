"""The parts of a page, as its template takes them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from glarp_dask.data.provenance import in_words
from glarp_dask.models.core.fit import counted
from glarp_dask.report.pictures import Picture


class Check(NamedTuple):
    subject: str
    """What is checked, as it is named in a list: "the width of the bands"."""
    passed: bool
    finding: str


@dataclass(frozen=True)
class PageSection:
    title: str
    pictures: list[Picture] = field(default_factory=list)
    table: pd.DataFrame | None = None
    note: str = ""
    checks: Sequence[Check] = ()
    explorer: dict[str, Any] | None = None
    """The data of the part in which the reader chooses a series."""

    @property
    def is_empty(self) -> bool:
        return (
            not (self.pictures or self.checks or self.explorer or self.title == "Edges")
            and self.table is None
        )


@dataclass(frozen=True)
class Contents:
    title: str
    opening: Sequence[str]
    """What was found, and how far to trust it."""
    warnings: Iterable[str]
    facts: dict[str, str]
    sections: list[PageSection]
    methods: Sequence[str]
    settings: dict[str, Any]
    terms: dict[str, str]


def titled(kind: str, data_name: str) -> str:
    return f"{kind} of {data_name}" if data_name else kind


def sum_up(checks: Sequence[Check]) -> str:
    if not (failed := [check.subject for check in checks if not check.passed]):
        return "Every check that was made passed."
    return (
        f"Take care: {len(failed)} of {counted(len(checks), 'check')} failed, on {in_words(failed)}. "
        "See Checks below."
    )
