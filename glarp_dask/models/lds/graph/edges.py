"""Tests of the edges between the smoothed states of a stored LDS, for each subject alone."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.models.core.network.discovery import EdgeOptions
from glarp_dask.models.core.network.shift_tests import examine_series
from glarp_dask.models.core.same_step.held_fixed import HeldLinks
from glarp_dask.models.core.same_step.links import (
    STORED_FDR,
    link_variables,
    possible_causes,
    stored_links,
    with_links,
)
from glarp_dask.models.core.same_step.residuals import Residuals, standardised
from glarp_dask.models.core.same_step.search import find_links, link_evidence
from glarp_dask.models.lds.inputs import fitted_inputs


def fitted_edges(stored: xr.Dataset) -> pd.DataFrame:
    """The non-zero weights and any stored links, strongest first."""
    tables = []
    for number, weights in enumerate(stored["transition"].values):
        target, source = np.nonzero(weights)
        table = pd.DataFrame(
            {"source": source, "target": target, "lag": 1, "weight": weights[target, source]}
        )
        if "link_subject" in stored:
            links = stored_links(stored)[stored["link_subject"].values == number]
            table = with_links(table, links, stored["state"].values)
        tables.append(table.assign(subject=stored["subject"].values[number]))
    return pd.concat(tables).sort_values(
        "weight", key=np.abs, ascending=False, kind="stable", ignore_index=True
    )


def examine_states(stored: xr.Dataset, options: EdgeOptions) -> pd.DataFrame:
    """The edges that pass, clearest first."""
    assert options.fdr is not None
    tables, every_input = [], fitted_inputs(stored)
    for number, name in enumerate(stored["subject"].values):
        frames = _frames_of(stored, number)
        states, inputs = _states(stored, frames), every_input[frames]
        if "link_subject" in stored:
            residuals = _innovations(stored, number, every_input)
            links = find_links(residuals, options.fdr)
            held = HeldLinks(possible_causes(links, states.shape[1]), residuals.values)
            lagged = examine_series(states, 1, options, ranks=False, links=held, inputs=inputs)
            table = with_links(lagged, links, stored["state"].values)
        else:
            table = examine_series(states, 1, options, ranks=False, inputs=inputs)
        tables.append(table.assign(subject=name))
    return pd.concat(tables).sort_values("p_value", kind="stable", ignore_index=True)


def state_link_variables(stored: xr.Dataset) -> dict[str, xr.Variable]:
    """Each subject's links, and the scores with their evidence added."""
    links: list[Array] = []
    evidence, every_input = np.zeros(stored["score"].shape), fitted_inputs(stored)
    for number in range(stored.sizes["subject"]):
        residuals = _innovations(stored, number, every_input)
        links.append(find_links(residuals, STORED_FDR))
        evidence += link_evidence(residuals, links[-1]) / stored.sizes["subject"]
    return link_variables(np.concatenate(links)) | {
        "link_subject": xr.Variable("link", np.repeat(np.arange(len(links)), list(map(len, links)))),
        "score": xr.Variable(("target", "source"), np.sqrt(stored["score"].values ** 2 + evidence)),
    }


def _frames_of(stored: xr.Dataset, subject: int) -> Array:
    return stored["run_subject"].values[segment_starts(stored["states"]).cumsum() - 1] == subject


def _states(stored: xr.Dataset, frames: Array) -> xr.DataArray:
    return stored["states"].rename(state="series")[frames]


def _innovations(stored: xr.Dataset, subject: int, every_input: Array) -> Residuals:
    """x_t − A x_{t−1} − B u_t, within each run."""
    frames = _frames_of(stored, subject)
    states, transition = _states(stored, frames), stored["transition"].values[subject]
    values = states.values.T
    errors = np.where(segment_starts(states), np.nan, values - transition @ np.roll(values, 1, axis=1))
    if "input_coef" in stored:
        errors -= stored["input_coef"].values[subject] @ every_input[frames].T
    return Residuals(
        standardised(errors), values, sparse.csr_array(transition), np.ones(1, int), additive_noise=True
    )
