import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd


def test_paths_are_in_the_units_of_the_data():
    data = np.exp(np.random.default_rng(0).normal(5, 0.1, (300, 2)))
    path = gd.GLARP(family="gaussian", penalty=0.1, prepare="log").fit(data).simulate(500)
    assert path.mean().item() == pytest.approx(data.mean(), rel=0.03)


def test_paths_keep_in_step_with_their_inputs():
    rng = np.random.default_rng(0)
    inputs = pd.DataFrame({"rain": rng.normal(size=600)}, index=np.arange(1, 601))
    data = (3 * inputs[:200] + rng.normal(0, 0.1, (200, 1))).rename(columns={"rain": "river"})
    path = gd.GLARP(family="gaussian", penalty=0.1, inputs=inputs).fit(data).simulate(200)
    assert np.corrcoef(path.values[:, 0], inputs["rain"][path["time"].values])[0, 1] > 0.99


def test_labelled_coefficients_are_read_by_their_labels():
    coef = xr.DataArray([[0.5, 0], [0, 0]], {"source": ["a", "b"], "target": ["b", "a"]})
    edges = gd.GLARP.from_coefficients(coef, family="gaussian").edges()
    assert edges[["source", "target"]].to_numpy().tolist() == [["a", "b"]]


@pytest.mark.parametrize("given", [{"dispersion": -1}, {"dispersion": np.nan}, {"intercept": np.inf}])
def test_impossible_coefficients_are_refused(given):
    with pytest.raises(gd.InputError, match="finite"):
        gd.GLARP.from_coefficients([[0.5]], family="gaussian", **given)
