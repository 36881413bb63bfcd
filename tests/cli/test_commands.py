import io
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.cli.main import COMMANDS
from glarp_dask.models.core.registry import MODELS

NAMES = ["<script>alert(1)</script>", "=1+1", "../x", "$\\bad$", "plain"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = gd.simulate("glarp", n_series=5, n_steps=400).data.to_pandas()
    counts.set_axis(NAMES, axis=1).set_axis(pd.date_range("2020-01-01", periods=400, name="day")).to_csv(
        "counts.csv"
    )
    return tmp_path / "counts.csv"


@pytest.fixture
def fitted(glarp, table):
    status, out, _ = glarp("fit", "glarp", table, "-o", "fit.zarr", "--family", "poisson", "--lags", 2)
    assert status == 0
    assert "5 converged" in out
    return "fit.zarr"


def test_flags_give_the_same_fit_as_arguments(glarp, table):
    flags = [
        "--family",
        "poisson",
        "--bounds",
        "0,inf",
        "--penalty",
        "0.01",
        "--targets",
        "plain,=1+1",
        "--seasonal",
        "week,30",
    ]
    assert glarp("ingest", table, "-o", "data.zarr")[0] == 0
    assert glarp("fit", "glarp", "data.zarr", "-o", "fit.zarr", *flags, "--relax", "--workers", 1)[0] == 0
    options = {
        "bounds": (0, None),
        "penalty": 0.01,
        "targets": ["plain", "=1+1"],
        "seasonal": ("week", 30),
        "relax": True,
    }
    expected = gd.GLARP(family="poisson", **options).fit(gd.read(table))
    np.testing.assert_allclose(gd.load("fit.zarr").coef, expected.coef, atol=1e-9)
    assert sorted(path.name for path in table.parent.iterdir()) == ["counts.csv", "data.zarr", "fit.zarr"]


def test_names_stay_text_in_tables_and_graphs(glarp, fitted):
    edges = pd.read_csv(io.StringIO(glarp("edges", fitted)[1]))
    assert list(edges) == ["source", "target", "lag", "weight"]
    assert "'=1+1" in {*edges["source"], *edges["target"]}
    assert glarp("edges", fitted, "-o", "net.graphml")[0] == 0
    graph = nx.read_graphml("net.graphml")
    assert (set(graph), graph.number_of_edges()) == (set(NAMES), len(edges))


def test_scores_find_the_training_data_until_they_change(glarp, table, fitted):
    assert len(pd.read_csv(io.StringIO(glarp("edges", fitted, "--scores", "--no-self")[1]))) == 20
    moved = table.with_name("moved.csv")
    moved.write_text(table.read_text())
    table.write_text("\n".join(table.read_text().splitlines()[:-1]))
    status, _, error = glarp("edges", fitted, "--scores")
    assert (status, "differs" in error) == (2, True)
    assert glarp("edges", fitted, "--scores", "--data", moved)[0] == 0


def test_forecast_table(glarp, fitted):
    forecast = pd.read_csv(io.StringIO(glarp("forecast", fitted, "--horizon", 3, "--exceed", 2)[1]))
    assert list(forecast) == ["time", "series", "mean", "q0.05", "q0.95", "above_2"]
    assert list(forecast["time"].unique()) == ["2021-02-04", "2021-02-05", "2021-02-06"]
    assert forecast["mean"].between(forecast["q0.05"], forecast["q0.95"]).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit glarp counts.csv -o x.zarr", "family"),
        ("fit glarp absent.csv -o x.zarr --family poisson", "absent.csv"),
        ("fit glarp counts.csv -o x.zarr --family poisson --lags two", "valid integer"),
        ("fit glarp counts.csv -o counts.csv --family poisson", "counts.csv"),
        ("fit lasso counts.csv -o x.zarr", "Choose one of"),
        ("edges counts.csv", "counts.csv"),
        ("simulate glarp -o x.doc", ".csv"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(glarp, table, line, message):
    before = table.read_bytes()
    status, _, error = glarp(*line.split())
    assert (status, error.count("Error:")) == (2, 1)
    assert message in error.partition("Error:")[2]
    assert (list(table.parent.iterdir()), table.read_bytes()) == ([table], before)


@pytest.mark.parametrize("words", [*COMMANDS, *(f"fit {name}" for name in MODELS)])
def test_every_command_has_help(glarp, words):
    status, out, _ = glarp(*words.split(), "--help")
    assert (status, out.startswith(f"Usage: glarp {words}")) == (0, True)


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from glarp_dask.cli.main import run; run(['fit', '--help']); sys.exit('numpy' in "
        "sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_remark_that_every_fold_makes_is_said_once(glarp, tmp_path):
    weeks = pd.date_range("2010-01-04", periods=300, freq="7D", name="week")
    counts = np.random.default_rng(0).poisson(9 + 8 * np.sin(np.arange(300) * 2 * np.pi / 52.18), (2, 300)).T
    pd.DataFrame(counts, weeks, ["a", "b"]).to_csv(tmp_path / "weekly.csv")
    status, _, err = glarp("backtest", tmp_path / "weekly.csv", "-m", "glarp family=poisson", "--folds", 3)
    assert status == 0 and err.count("Chosen from the data") == 1
