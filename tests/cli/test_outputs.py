"""No command writes over its inputs, and a bad output is refused before the work."""

import os
import shutil

import pytest

import glarp_dask as gd
from glarp_dask.cli.main import run

MODEL = ["--family", "poisson", "--penalty", "0.1"]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    gd.simulate("glarp", n_series=3, n_steps=80, intercept=1.0, weights=(0.1, 0.2)).data.to_pandas().to_csv(
        folder / "in.csv"
    )
    return folder


@pytest.fixture
def folder(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "work"))
    assert run(["fit", "glarp", "in.csv", *MODEL, "-o", "fit.zarr"]) == 0
    (tmp_path / "work/link.csv").symlink_to("in.csv")
    return tmp_path / "work"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_inputs_and_other_results_are_left_alone(folder, capsys):
    before = contents(folder)
    for line, message in {
        "describe in.csv -o in.csv": "is an input",
        "describe i*.csv --correlogram link.csv": "is an input",
        "describe in.csv -o a.csv --correlogram ./a.csv": "both name",
        "backtest in.csv -m rate -o in.csv": "is an input",
        "edges fit.zarr -o in.csv": "is an input",
        "forecast fit.zarr --horizon 1 --history link.csv -o link.csv": "is an input",
        "edges fit.zarr -o fit.zarr/edges.csv": "lies inside",
        "report fit.zarr -o in.csv": "is an input",
        "export fit.zarr -o .": "holds the input",
        "ingest in.csv -o fit.zarr": "holds a fit",
        "backtest in.csv -m rate -o fit.zarr": "holds a fit",
    }.items():
        assert run(line.split()) == 2, line
        assert message in capsys.readouterr().err, line
    assert contents(folder) == before


def test_a_bad_output_is_refused_before_anything_is_read(folder, capsys, monkeypatch):
    for output, message in {
        "out.xyz": "Cannot tell the format",
        "in.csv/out.csv": "is a file, not a folder",
    }.items():
        assert run(["describe", "absent.csv", "-o", output]) == 2
        assert message in capsys.readouterr().err
    monkeypatch.setattr(os, "access", lambda *_: False)  # the superuser may write anywhere
    assert run(["fit", "glarp", "absent.csv", "-o", "new/fit.zarr"]) == 2
    assert "read-only" in capsys.readouterr().err


def test_an_earlier_output_is_replaced(folder):
    for _ in range(2):
        assert run(["fit", "glarp", "in.csv", *MODEL, "-o", "fit.zarr"]) == 0
        assert run(["edges", "fit.zarr", "-o", "new/edges.csv"]) == 0
    assert (folder / "new/edges.csv").read_text().startswith("source,target")
