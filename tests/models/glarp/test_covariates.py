"""Inputs and exposures are matched by name, in whatever form they come."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import glarp_dask as gd
from glarp_dask.cli.forecast import command as forecast_command

DAYS = pd.date_range("2022-01-01", periods=82, name="date")
EFFECTS = {"flyer": 0.0, "none": -2.0, "radio": 3.0}


def shop(text):
    """Sales, and their inputs, which go on for two more days."""
    rng = np.random.default_rng(0)
    inputs = pd.DataFrame({"temp": rng.normal(size=82), "promo": rng.choice(list(EFFECTS), 82)}, DAYS)
    effect = inputs["promo"].map(EFFECTS)
    sales = (10 + 2 * inputs["temp"] + effect + rng.normal(0, 0.01, 82)).to_frame("a")
    return sales, inputs if text else inputs.assign(promo=effect)


def fitted(sales, inputs):
    return gd.GLARP(family="gaussian", penalty=0.0, inputs=inputs).fit(sales[:80])


def in_form(table, form, path):
    if form == "file":
        table.to_csv(path)
    return {"file": path, "frame": table, "dates as text": table.reset_index().astype({"date": str})}[form]


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("form", ["frame", "dates as text", "file"])
def test_inputs_go_by_name_and_survive_saving(text, form, tmp_path):
    sales, inputs = shop(text)
    fitted(sales, in_form(inputs[:80], form, tmp_path / "past.csv")).save(tmp_path / "fit.zarr")
    swapped = in_form(inputs[80:][["promo", "temp"]], form, tmp_path / "ahead.csv")
    forecast = gd.load(tmp_path / "fit.zarr").forecast(2, inputs=swapped)
    assert forecast["predicted_mean"].values == pytest.approx(sales[80:].to_numpy(), abs=0.05)


def test_the_command_line_matches_inputs_too(tmp_path):
    sales, inputs = shop(text=True)
    fitted(sales, inputs[:80]).save(tmp_path / "fit.zarr")
    (tmp_path / "ahead.csv").write_text("date,promo,temp\n2022-03-22,none,1.5\n")
    words = [
        tmp_path / "fit.zarr",
        "--horizon",
        1,
        "--inputs",
        tmp_path / "ahead.csv",
        "-o",
        tmp_path / "f.csv",
    ]
    CliRunner().invoke(forecast_command, list(map(str, words)), catch_exceptions=False)
    assert pd.read_csv(tmp_path / "f.csv")["mean"].item() == pytest.approx(10 + 3 - 2, abs=0.05)


def test_categories_are_measured_against_the_first():
    weights = fitted(*shop(text=True)).input_coef.sel(target="a").to_series().to_dict()
    expected = {"input temp": 2, "input promo=none": -2, "input promo=radio": 3}
    assert weights == pytest.approx(expected, abs=0.02)


def test_inputs_that_do_not_match_are_refused():
    sales, inputs = shop(text=True)
    fit = fitted(sales, inputs)
    for table, words in [
        (inputs.rename(columns={"temp": "rain"}), "but it has 'rain'"),
        (inputs[["promo"]], "lacks 'temp'"),
        (inputs.assign(promo="poster"), "'poster', which the fit has not seen"),
        (inputs.assign(temp="warm"), "text in 'temp'"),
    ]:
        with pytest.raises(gd.InputError, match=words):
            fit.forecast(2, inputs=table)
    with pytest.raises(gd.InputError, match="holds numbers, but also 'x1'"):
        fitted(sales, inputs.assign(temp=["x1", *map(str, range(81))]))
    with pytest.raises(gd.InputError, match="'Flyer', 'flyer', which look like one"):
        fitted(sales, inputs.assign(promo=["Flyer", *inputs["promo"][1:]]))
    with pytest.raises(gd.InputError, match="too many for categories"):
        fitted(sales, inputs.assign(note=[f"note {day}" for day in range(82)]))


@pytest.mark.parametrize("form", ["file", "frame", "series", "columns swapped"])
@pytest.mark.parametrize("unused", [0, 1])
@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        (["north", "south", "west", "east"],) * 2,
        (["8111", "8115", "9162", "9999"], [8111, 8115, 9162, 9999]),
        (["01001", "01002", "11000", "02000"],) * 2,
        (["01001", "01002", "11000", "02000"], [1001, 1002, 11000, 2000]),
        ([3, 1, 2, 4],) * 2,
    ],
)
def test_exposure_is_joined_by_name(labels, keys, unused, form, tmp_path):
    people = np.array([100, 1000, 10_000, 7])
    cases = pd.DataFrame(np.random.default_rng(0).poisson(0.1 * people[:3], (60, 3)), columns=labels[:3])
    table = pd.DataFrame({"district": keys, "population": people}).iloc[[2, 0, 1, 3][: 3 + unused]]
    table = table.reset_index(drop=True)
    table.to_csv(tmp_path / "people.csv", index=False)
    forms = {"file": tmp_path / "people.csv", "frame": table, "columns swapped": table.iloc[:, ::-1]}
    exposure = forms.get(form, table.set_index("district")["population"])
    fit = gd.GLARP(family="poisson", penalty=1e3, exposure=exposure).fit(cases)
    assert np.exp(fit.intercept.values) == pytest.approx(0.1, rel=0.1)


def test_an_exposure_table_with_a_series_lacking_or_repeated_is_refused():
    cases = pd.DataFrame(np.random.default_rng(0).poisson(5, (30, 3)), columns=["11", "12", "13"])
    for keys, words in [([11, 12, 14], "no value for the series '13'"), ([11, 12, 13, 11], "several values")]:
        exposure = pd.DataFrame({"district": keys, "population": 100})
        with pytest.raises(gd.InputError, match=words):
            gd.GLARP(family="poisson", penalty=1.0, exposure=exposure).fit(cases)


def test_a_stray_word_in_an_exposure_file_is_named(tmp_path):
    (tmp_path / "people.csv").write_text("district,population\n01001,90\n01002,about 200\n01003,70\n")
    with pytest.raises(gd.InputError, match="'population' of `exposure` holds numbers, but also 'about 200'"):
        gd.GLARP(family="poisson", exposure=tmp_path / "people.csv")
