"""The record of what an update changed, and how it is stored with the fit."""

from dataclasses import dataclass, fields
from typing import Self

import pandas as pd
import xarray as xr

from glarp_dask._core.errors import name_some

_ATTRIBUTE, _COLUMN = "changes", "changed_"


@dataclass(frozen=True, eq=False)
class Changes:
    """How a fit differs from the one that it is an update of.

    It is stored with the fit, and shown in its summary.

    `retune` is set, with a warning, if 8 or more steps since the tuning were forecast worse than by the last
    value or covered under 80% (either by two standard errors), the record has grown by half, over a quarter
    of the series are new, or the median series was revised by over a quarter.
    """

    updates: int
    """How many updates there have been since the settings were tuned, this one included."""
    new_steps: int
    """How many steps this update added."""
    revised_cells: int
    """Values that differ from those that the earlier fit saw, in the last `compared_steps` of its steps."""
    compared_steps: int
    """How many steps were searched for revisions. If the earlier data are gone, only the rows stored with the
    fit are compared: at most 1,000, and none for lazy or very wide data or a store of format 1."""
    new_series: tuple[str, ...]
    """The names of the series that the earlier fit lacked."""
    dropped_series: tuple[str, ...]
    """The names of the series that the new data lack."""
    earlier_edges: int | None
    """How many edges the earlier fit had. None for a model without a graph."""
    relative_rmse: float | None
    """The RMSE of the earlier fit's one-step forecasts of the new steps, over that of the last value."""
    coverage: float | None
    """The share of the new values that lay in the 90% bands of those forecasts."""
    retune: str
    """Why the settings should be tuned afresh. Empty if nothing calls for that."""
    edges: pd.DataFrame
    """The edges whose `change` is "came", with their new weights, or "went", with their old ones."""

    def store(self, dataset: xr.Dataset) -> xr.Dataset:
        """Add this record to the dataset of a fit."""
        plain = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "edges"}
        plain |= {name: list(plain[name]) for name in ("new_series", "dropped_series")}
        columns = {_COLUMN + name: ("changed_edge", self.edges[name].to_numpy()) for name in self.edges}
        return dataset.assign(columns).assign_attrs({_ATTRIBUTE: plain | {"edges": list(self.edges)}})

    @classmethod
    def stored_in(cls, dataset: xr.Dataset) -> Self | None:
        """The record in the dataset of a fit, or None if the fit is no update."""
        if (plain := dataset.attrs.get(_ATTRIBUTE)) is None:
            return None
        edges = pd.DataFrame({name: dataset[_COLUMN + name].values for name in plain["edges"]})
        series = {name: tuple(plain[name]) for name in ("new_series", "dropped_series")}
        return cls(**plain | series | {"edges": edges})

    def facts(self) -> dict[str, str]:
        """The lines of the fit's summary."""
        revised = f"{self.revised_cells:,} revised in the {self.compared_steps:,} steps compared"
        facts = {
            "update": f"number {self.updates:,} since tuning; {self.new_steps:,} new "
            f"step{'s' * (self.new_steps != 1)}",
            "past values": revised if self.compared_steps else "not compared, as the earlier data are gone",
        }
        for name, labels in (("new series", self.new_series), ("dropped series", self.dropped_series)):
            if labels:
                facts[name] = name_some(labels)
        if self.earlier_edges is not None:
            came = int((self.edges["change"] == "came").sum())
            went = len(self.edges) - came
            facts["changed edges"] = f"{came:,} came, and {went:,} of {self.earlier_edges:,} went"
        if self.coverage is not None:
            error = (
                "" if self.relative_rmse is None else f"RMSE {self.relative_rmse:.0%} of the last value's; "
            )
            facts["last forecasts"] = f"{error}90% bands covered {self.coverage:.0%}"
        return facts | {"tune afresh": f"yes: {self.retune}" if self.retune else "no need"}
