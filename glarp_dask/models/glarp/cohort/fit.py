"""The result of a GLARP with `subjects`."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import share, stream_blocks
from glarp_dask.models.core.network.discovery import edge_options
from glarp_dask.models.core.network.stability import Stability
from glarp_dask.models.core.same_step.links import link_facts
from glarp_dask.models.glarp.cohort.estimate import LISTS
from glarp_dask.models.glarp.cohort.subjects import subject_blocks, subject_data, subject_rows
from glarp_dask.models.glarp.fit import GLARPFit


class GLARPCohortFit(GLARPFit):
    """A graph for each subject. Forecasts, levels and penalties are those of one network fitted to all.

    That common network gives `forecast`, `predict`, `intercept`, `penalty` and `status`. Beyond 10 million
    values it is fitted to an even sample of the subjects. `influence()` is the mean over subjects, and
    `compare` counts each subject as one fit.
    """

    @property
    def coef(self) -> xr.DataArray:
        """(subject, lag, target, source)."""
        graphs = self._graphs()
        return xr.concat([graph.coef for graph in graphs.values()], pd.Index(list(graphs), name="subject"))

    def edges(self, fdr: float | None = None, data: Any = None, *, method: str = "auto") -> pd.DataFrame:
        """As for every network, with a column `subject`. With `fdr`, each subject is tested alone."""
        if edge_options(fdr, method).fdr is None:
            tables = {name: graph.edges() for name, graph in self._graphs().items()}
        else:
            tables = dict(self._of_each(partial(GLARPFit.edges, fdr=fdr, method=method), data))
        table = pd.concat(tables, names=["subject"]).reset_index("subject")
        order = table["p_value"] if "p_value" in table else -table["weight"].abs()
        return table.iloc[np.argsort(order.to_numpy(), kind="stable")].reset_index(drop=True)

    def scores(self, data: Any = None) -> xr.DataArray:
        """(target, source): the evidence for an edge, as a root mean square over subjects."""
        total, count = 0.0, 0
        for _, scores in self._of_each(GLARPFit.scores, data):
            total, count = total + np.nan_to_num(scores.values) ** 2, count + 1
        return xr.DataArray(np.sqrt(total / count), self._pair_labels, ("target", "source"), "score")

    def _score_blocks(self, data: Any) -> Iterator[Array]:
        yield self.scores(data).values

    def stability(self) -> Stability:
        """That of the first subject whose network is not stable, or else that of the common network."""
        verdicts = (graph.stability() for graph in self._graphs().values())
        return next((verdict for verdict in verdicts if not verdict.stable), None) or super().stability()

    def _graphs(self) -> dict[str, GLARPFit]:
        """Each subject's edges in place of the common ones. All else is the common network's."""
        stored = self._dataset
        kinds = [kind for kind in LISTS if f"subject_{kind}s" in stored]
        common = stored.drop_dims(
            [*LISTS, "subject", *(f"subject_{kind}" for kind in kinds)], errors="ignore"
        )
        own: list[dict[str, Any]] = [{} for _ in range(stored.sizes["subject"])]
        for kind in kinds:
            ends = np.cumsum(stored[f"subject_{kind}s"].values)[:-1]
            for name in (str(name) for name in stored.data_vars if stored[name].dims == (f"subject_{kind}",)):
                for variables, part in zip(own, np.split(stored[name].values, ends), strict=True):
                    variables[name.removeprefix("subject_")] = (kind, part)
        return {
            str(name): GLARPFit(self.model, common.assign(variables))
            for name, variables in zip(stored["subject"].values, own, strict=True)
        }

    def _of_each(self, question: Callable[[GLARPFit], Any], data: Any) -> Iterable[tuple[str, Any]]:
        """Each subject's name and answer. Only edges are stored, so a task fits its subject again."""
        training, model = self._training_data(data), self.model
        rows = subject_rows(training, dict(model)["subjects"])
        rows = {name: own for name, own in rows.items() if name in self._dataset.indexes["subject"]}
        if not rows:
            raise InputError(
                f"The data have none of the fit's subjects, {name_some(self._dataset.indexes['subject'])}. "
                "Give the training data."
            )
        alone, refused = share(model._replace(subjects=None, prepare=())), {}
        answers = stream_blocks(_answer, subject_blocks(training, rows), alone, question, label="Subjects")
        for name, (answer, error) in zip(rows, answers, strict=True):
            if error:
                refused[name] = error
            else:
                yield name, answer
        if len(refused) == len(rows):
            raise InputError(error)
        if refused:
            warn(f"The subjects {name_some(refused)} are left out. {next(iter(refused.values()))}")

    def _strength(self) -> Any:
        """The mean over subjects."""
        return sum(graph._strength() for graph in self._graphs().values()) / self._dataset.sizes["subject"]

    def _tested_facts(self) -> dict[str, str]:
        return {
            "tested edges": "not tested yet; `glarp group-test` or `glarp report` tests them across subjects"
        }

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        if self._has_links:
            facts |= link_facts(xr.Dataset({"link_reason": self._dataset["subject_link_reason"].variable}))
        return facts | {"edges": f"{facts['edges']}, in any of {self._dataset.sizes['subject']:,} subjects"}


def _answer(block: Any, model: Any, question: Callable[[GLARPFit], Any]) -> tuple[Any, str]:
    """The answer, or why there is none."""
    data = subject_data(block)
    with collect_warnings(quiet=True):  # the fit has warned already
        try:
            settled, stored = model._fitted(data, None)
            return question(GLARPFit._of(settled, stored, data)), ""
        except InputError as error:
            return None, str(error)
