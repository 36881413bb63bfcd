"""The stored result of a group test."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from glarp_dask.evaluate.stored import StoredTables


@dataclass(frozen=True, repr=False, eq=False)
class GroupTest(StoredTables):
    """What `group_test` stores, and `load` opens."""

    _kind = "group_test"

    tests: pd.DataFrame
    """Every edge that was tested, clearest first, with its standard `error` and its number of `subjects`."""
    subjects: pd.DataFrame
    """Each `subject` tested, with the `steps` behind its weights, its `share` of the precision, and its
    value in the `tested` column."""
    effect: str
    """What the effect is, in words."""
    nodes: str
    """Whether the edges join "states" or "series"."""
    caution: str
    """What must be said of the edges' direction, if they come from scans."""
    settings: dict[str, Any]
    """The options with which it was run."""
    warnings: list[str]
    """All that was warned of on the way."""

    @property
    def edges(self) -> pd.DataFrame:
        """The edges that pass, as `group_test` returns them."""
        passed = self.tests[self.tests["q_value"] <= self.settings["fdr"]]
        return passed.drop(columns=["error", "subjects"]).reset_index(drop=True)

    def __repr__(self) -> str:
        return "\n".join(["Group test", *(f"  {name:<9}  {fact}" for name, fact in self._facts().items())])

    @property
    def _error_rate(self) -> str:
        kind = "false discovery" if self.settings["correction"] == "fdr" else "family-wise error"
        return f"a {kind} rate of {self.settings['fdr']:g}"

    def _facts(self) -> dict[str, str]:
        covariates = ", ".join(self.settings["covariates"])
        return {
            "effect": self.effect + (f", adjusted for {covariates}" if covariates else ""),
            "subjects": f"{len(self.subjects):,}",
            "edges": f"{len(self.edges):,} of {len(self.tests):,} pass at {self._error_rate}",
        } | ({"direction": self.caution} if self.caution else {})
