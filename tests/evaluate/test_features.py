import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd

EFFECTS = np.array([[0.5, 0.0], [0.4, 0.2]])


def panel(n_steps=30, n_entities=200):
    values = np.random.default_rng(0).standard_normal((n_steps, n_entities, 2))
    for step in range(1, n_steps):
        values[step] += values[step - 1] @ EFFECTS.T
    return xr.DataArray(values, {"feature": ["a", "b"]}, ("time", "entity", "feature"))


def matrix(table):
    return table.pivot(index="target", columns="source", values="influence").to_numpy()


def test_pooled_influence_recovers_the_truth_in_any_units():
    data = panel()
    table, spread = gd.feature_influence(data * [1000, 0.01] + 7), data.std(("time", "entity")).values
    np.testing.assert_allclose(matrix(table), EFFECTS * spread / spread[:, None], atol=0.03)
    assert table.iloc[-1][["source", "target"]].tolist() == ["b", "a"] and table["p_value"].iloc[-1] > 0.01


def test_one_entity_matches_a_var():
    from statsmodels.tsa.api import VAR

    frame = panel(300, 1)[:, 0].to_pandas()
    theirs = VAR(((frame - frame.mean()) / frame.std()).to_numpy()).fit(2).coefs
    ours = gd.feature_influence(frame, lags=2)
    np.testing.assert_allclose([matrix(ours[ours["lag"] == lag]) for lag in (1, 2)], theirs, atol=1e-10)


def test_a_long_table_with_absent_rows_is_a_panel_with_gaps():
    data = panel(10, 40).assign_coords(time=range(10), entity=range(40))
    data[3, :5] = np.nan
    table = data.to_dataset("feature").to_dataframe().dropna().reset_index().sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(gd.feature_influence(table), gd.feature_influence(data))


def test_within_ignores_lasting_differences():
    data = panel(200, 40)
    shifted = data + np.random.default_rng(1).normal(0, 5, (40, 2))
    np.testing.assert_allclose(
        matrix(gd.feature_influence(shifted, within=True)), matrix(gd.feature_influence(data)), atol=0.02
    )
    assert matrix(gd.feature_influence(shifted))[0, 0] > 0.9


def test_features_that_cannot_be_used_are_named():
    frame = panel(50, 1)[:, 0].to_pandas()
    with pytest.warns(gd.DataWarning, match="'c' do not vary"):
        assert len(gd.feature_influence(frame.assign(c=0.1))) == 4
    with pytest.raises(gd.InputError, match="determine another"):
        gd.feature_influence(frame.assign(c=2 * frame["a"]))
    with pytest.raises(gd.InputError, match="fewer lags"):
        gd.feature_influence(frame, lags=60)


def test_graph_features_of_known_graphs():
    rows = [
        ("a", "b", "2022-03-01"),
        ("a", "b", "2020-01-05"),
        ("b", "c", "2020-07-01"),
        ("c", "a", "2020-12-31"),
    ]
    rows += [("c", "d", "2020-02-02"), ("d", "c", "2020-02-03"), ("d", "d", "2020-02-03")]
    edges = pd.DataFrame(rows, columns=["source", "target", "time"])
    found = gd.graph_features(edges, every="year")
    assert found.indexes["time"].year.tolist() == [2020, 2021, 2022]
    np.testing.assert_allclose(found[0], [[2, 0, 1], [2, 0, 1], [3, 2 / 3, 1 / 3], [1, 0, 0]])
    assert found[1].sum() == 0 and found[2, :, 0].values.tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose(gd.graph_features(edges, every="year", cumulative=True)[2], found[0])
    with pytest.raises(gd.InputError, match="no column 'when'"):
        gd.graph_features(edges, every="year", time="when")


def test_from_the_command_line(tmp_path, glarp):
    edges = pd.DataFrame(
        np.random.default_rng(0).integers(0, [15, 15, 20], (500, 3)), columns=["from", "to", "time"]
    )
    edges.to_csv(tmp_path / "edges.csv", index=False)
    words = ["--source", "from", "--target", "to", "--every", 1, "--values", tmp_path / "values.csv"]
    status, out, _ = glarp("features", tmp_path / "edges.csv", *words)
    assert status == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(out)), gd.feature_influence(pd.read_csv(tmp_path / "values.csv"))
    )


def test_dates_that_read_both_ways_need_dayfirst():
    edges = pd.DataFrame(
        {"source": list("abc"), "target": list("bca"), "time": ["01/02/2020", "01/03/2020", "02/03/2020"]}
    )
    assert len(gd.graph_features(edges, every="month", dayfirst=True)) == 2
    assert gd.graph_features(edges, every="month", dayfirst=False).indexes["time"][0].month == 1
