"""What a release wrote still opens and answers the same, and what it offered still exists."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import glarp_dask as gd
from tests.released import write_stores as recorder

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

RELEASE = Path(__file__).parent / "version_1"

with zipfile.ZipFile(RELEASE / "stores.zip") as _archive:
    RECORDS = {
        file.stem: json.loads(file.read_text())
        for file in zipfile.Path(_archive).iterdir()
        if file.suffix == ".json"
    }
FITS = sorted(name for name, record in RECORDS.items() if "model" in record)
REPEATABLE_FITS = [
    name for name in FITS if "penalty" in RECORDS[name]["options"] and "gaps" not in RECORDS[name]["input"]
]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(RELEASE / "stores.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(autouse=True)
def among_the_stores(unpacked, monkeypatch):
    monkeypatch.chdir(unpacked)


def assert_same_answers(answers, name):
    """Labels are equal and numbers close. There may be more parts, and numbers where the release had NaN."""
    for question, parts in RECORDS[name]["answers"].items():
        for part, recorded in parts.items():
            now, then = np.array(answers[question][part]), np.array(recorded)
            where = f"{name}: {question}, {part}"
            assert now.shape == then.shape, where
            if then.dtype.kind == "f":
                known = ~np.isnan(then)
                np.testing.assert_allclose(now[known], then[known], rtol=1e-6, atol=1e-8, err_msg=where)
            else:
                np.testing.assert_array_equal(now, then, err_msg=where)


@pytest.mark.parametrize("name", FITS)
def test_a_released_fit_opens_and_answers_the_same(name):
    fit = gd.load(f"{name}.zarr")
    assert type(fit.model) is getattr(gd, RECORDS[name]["model"])
    assert_same_answers(recorder.fit_answers(fit, recorder.read_input(RECORDS[name]["input"])), name)


@pytest.mark.parametrize("name", ["backtest", "comparison"])
def test_released_tables_open_the_same(name):
    assert_same_answers(recorder.table_answers(gd.load(f"{name}.zarr")), name)


def test_a_released_data_set_opens_the_same():
    data = gd.read("data.zarr")
    assert_same_answers({"data": recorder.as_lists(data)}, "data")
    np.testing.assert_array_equal(data, recorder.read_input("counts_with_gaps"))


@pytest.mark.parametrize("name", REPEATABLE_FITS)
def test_a_numeric_penalty_without_gaps_gives_the_released_weights(name):
    record = RECORDS[name]
    fit = getattr(gd, record["model"])(**record["options"]).fit(recorder.read_input(record["input"]))
    released = gd.load(f"{name}.zarr")
    for weights in ("transition", "loadings") if record["model"] == "LDS" else ("coef", "intercept"):
        assert np.any(getattr(released, weights)) or weights == "intercept"
        # Wider than for predictions, since rounding differs between processors and iterations pass it on.
        np.testing.assert_allclose(getattr(fit, weights), getattr(released, weights), rtol=1e-4, atol=1e-5)


def test_released_names_arguments_and_flags_still_exist():
    released = json.loads((RELEASE / "interface.json").read_text())
    current = recorder.python_interface() | recorder.command_interface()
    assert not released.keys() - current.keys()

    broken = []
    for name, arguments in released.items():
        for argument, then in arguments.items():
            now = current[name].get(argument, "gone")
            if now not in (then, then.removesuffix(", required")):
                broken.append(f"{name}: {argument} was '{then}' and is '{now}'")
        for argument, now in current[name].items():
            if argument not in arguments and now.endswith("required"):
                broken.append(f"{name}: {argument} is new and required")
    assert not broken


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_released_fit_can_be_updated(name):
    fit, data = gd.load(f"{name}.zarr"), recorder.read_input(RECORDS[name]["input"])
    updated = fit.update(data)
    assert (updated.changes.updates, updated.changes.new_steps, updated.changes.revised_cells) == (1, 0, 0)
    before, after = (each.predict(data)["predicted_mean"].values for each in (fit, updated))
    assert np.nanmean(np.abs(after - before)) < 0.05 * np.nanstd(data)
