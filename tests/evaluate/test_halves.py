import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

import glarp_dask as gd
from benchmarks.scan_direction import slower_source

MODEL = gd.LDS(n_states=4, smoothness=0, ridge=0, penalty=5)
CAUTION = "slower blood-flow response"


@pytest.fixture(scope="module")
def scan():
    return gd.simulate("lds", n_series=512, n_steps=600, n_states=4).data


@pytest.fixture(scope="module")
def fit(scan):
    return MODEL.fit(scan)


def test_the_edges_of_the_halves_are_those_of_a_var(fit):
    table = gd.split_half(fit).set_index("part")
    halves = [VAR(part).fit(1).coefs[0] for part in np.split(fit.states.values, 2)]
    expected = np.corrcoef([weights[~np.eye(4, dtype=bool)] for weights in halves])[0, 1]
    assert table.loc["edges", "correlation"] == pytest.approx(expected)
    assert expected > 0.9
    assert set(table["halves"]) == {"frames"}
    assert "same-step links" not in table.index


def test_real_maps_repeat_and_a_surplus_one_does_not(scan):
    table = gd.split_half(MODEL.set_params(n_states=5, tol=1e-4).fit(scan), maps=True)
    maps = table["correlation"][table["part"].str.startswith("map")].to_numpy()
    assert maps[:4].min() > 0.9 > 0.5 > maps[4]


def test_subjects_or_runs_are_split(scan):
    runs = [
        run * sign ** np.arange(150)[:, None]
        for run, sign in zip(np.split(scan.values, 4), [1, 1, -1, -1], strict=True)
    ]
    alike = gd.split_half(MODEL.set_params(subjects=[*"abab"]).fit(runs[:2] * 2))
    opposed = gd.split_half(MODEL.set_params(subjects=[*"aabb"]).fit(runs))
    assert alike["correlation"][0] > 0.7 and opposed["correlation"][0] < -0.7
    assert (alike["halves"][0], gd.split_half(MODEL.fit(runs[:2]))["halves"][0]) == ("subjects", "runs")


def test_the_commands_on_a_stored_fit(fit, tmp_path, glarp):
    fit.save(tmp_path / "fit.zarr")
    out = glarp("halves", tmp_path / "fit.zarr")[1]
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(out))["correlation"], gd.split_half(fit)["correlation"]
    )
    assert "needs the training data" in glarp("halves", tmp_path / "fit.zarr", "--maps")[2]
    assert CAUTION in glarp("edges", tmp_path / "fit.zarr", "-o", tmp_path / "edges.graphml")[2]
    assert CAUTION in (tmp_path / "edges.graphml").read_text()
    assert CAUTION in glarp("export", tmp_path / "fit.zarr", "-o", tmp_path / "out")[2]
    assert CAUTION in (tmp_path / "out/export.json").read_text()


def test_only_scans_are_cautioned(fit, scan, tmp_path, glarp):
    assert CAUTION in repr(fit)
    pd.DataFrame(fit.states.values, columns=[*"abcd"]).to_csv(table := tmp_path / "regions.csv", index=False)
    model = gd.GLARP(family="gaussian", penalty=0.1)
    assert CAUTION not in repr(model.fit(gd.read(table)))
    glarp("ingest", table, "--tr", 2, "-o", tmp_path / "regions.zarr")
    for data in (gd.read(table, tr=2), gd.read(tmp_path / "regions.zarr")):
        assert CAUTION in repr(model.fit(data))
    with pytest.raises(gd.InputError, match="Only an LDS"):
        gd.split_half(gd.simulate("lds", n_series=512, n_steps=20, n_states=2).data)


@pytest.mark.slow
def test_the_report(fit, tmp_path):
    gd.write_report(fit, tmp_path / "fit.html", refit_halves=True)
    page = (tmp_path / "fit.html").read_text()
    assert "<td>map 3</td>" in page
    assert page.count(CAUTION) >= 3


@pytest.mark.slow
def test_a_slower_source_reverses_its_edge_but_not_the_link():
    found = slower_source(delay=1.0, draws=5)
    assert found["reversed edge"] >= 4 and found["same-step link"] == 5


@pytest.mark.slow
def test_a_network_is_fitted_to_each_half(fit, tmp_path):
    runs, model = np.split(fit.states.values, 2), gd.GLARP(family="gaussian", penalty=0.0)
    between = ~np.eye(4, dtype=bool)
    expected = np.corrcoef([VAR(run).fit(1).coefs[0][between] for run in runs])[0, 1]
    for data, kind in ((runs, "runs"), (np.vstack(runs), "frames")):
        edges = gd.split_half(network := model.fit(data)).iloc[0]
        assert (edges["correlation"], edges["halves"]) == (pytest.approx(expected, abs=1e-3), kind)
    edges = gd.split_half(model.set_params(subjects=[*"aabb"]).fit(np.split(fit.states.values, 4))).iloc[0]
    assert (edges["correlation"], edges["halves"]) == (pytest.approx(expected, abs=0.02), "subjects")
    gd.write_report(network, tmp_path / "fit.html", refit_halves=True)
    assert "<td>directions</td>" in (tmp_path / "fit.html").read_text()
