"""Asking a page about one series or station, and filtering and printing its tables."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")]

ODD = "<b>North</b> & <a href='x'>east</a>"


@pytest.fixture(scope="module")
def data():
    values = np.random.default_rng(0).normal(size=(400, 13))
    values[1:, 11] += 0.7 * values[:-1, 1]
    values[1:, 12] += 0.7 * values[:-1, 11]
    return pd.DataFrame(values, pd.date_range("2020", periods=400), map(str, range(13)))


@pytest.fixture(scope="module")
def fit(data):
    return gd.GLARP(family="gaussian", lags=2, penalty=0.002).fit(data)


def test_any_series_can_be_chosen(opened, shown, fit, data):
    page = opened(fit)
    page.fill("#chosen", "11")
    forecast = fit.forecast(12, (0.05, 0.95)).sel(series="11")
    expected = np.c_[forecast["predicted_mean"], forecast["quantiles"].T]
    np.testing.assert_allclose(shown("#ahead").iloc[:, 1:].astype(float), expected, rtol=1e-3)
    traces = page.evaluate("document.getElementById('record').data.map(trace => trace.y)")
    np.testing.assert_allclose(traces[0], data["11"], rtol=1e-4)
    np.testing.assert_allclose(np.transpose(traces[1:]), expected[:, [1, 2, 0]], rtol=1e-4)
    errors = (data["11"] - fit.predict(data)["predicted_mean"].sel(series="11").to_pandas()).dropna()
    ratio = np.sqrt((errors**2).mean() / (data["11"].diff()[errors.index] ** 2).mean())
    assert f"{ratio:.2f} times that of the last value" in page.inner_text("#chosen-skill")
    assert shown("#driven-by")["source"].tolist() == ["1"] and shown("#drives")["target"].tolist() == ["12"]
    assert page.evaluate("document.getElementById('curves').data[0].name") in ("1 → 11", "11 → 12")
    page.click("#drives button")
    assert page.inner_text("#chosen-name") == "12"
    page.fill("#chosen", "99")
    assert "No series here" in page.inner_text("#choice-note")


def test_any_of_many_stations_can_be_found_and_is_named_on_hover(opened):
    random, names = np.random.default_rng(0), [ODD, *(f"station {number}" for number in range(1, 64))]
    east, north = np.divmod(np.arange(64.0), 8)
    data = gd.read(pd.DataFrame(random.gumbel(size=(60, 64)), columns=names))
    page = opened(gd.GEV().fit(data.assign_coords(lon=("series", east), lat=("series", 50 + north))))
    page.fill("#chosen", "station 57")
    assert page.evaluate("(({x, y}) => [x[0], y[0]])(document.getElementById('places').data[1])") == [7, 51]
    for number in (30, 0):
        dot = page.locator("#places .trace").first.locator(".point").nth(number)
        dot.hover(force=True)
        page.wait_for_function(
            "name => document.querySelector('#places .hovertext')?.textContent === name", arg=names[number]
        )
    dot.click(force=True)
    assert page.inner_text("#chosen-name") == ODD and page.locator("#places a[href='x']").count() == 0


def test_a_name_is_matched_exactly_as_source_or_target(opened, shown, fit):
    page = opened(fit)
    every = shown("#estimates")
    page.fill("#estimates input", "1")
    for place, columns in (("", ["source", "target"]), ("source", ["source"]), ("target", ["target"])):
        page.select_option("#estimates select", place)
        expected = every[(every[columns] == "1").any(axis=1)]
        assert 0 < len(expected) < len(every) / 4
        assert shown("#estimates").values.tolist() == expected.values.tolist()


def test_a_name_in_parts_is_found_by_each_of_them(opened, shown, data):
    parted = data.iloc[:, :3].set_axis(["Bayern / 0-14", "Bayern / 60+", "Bremen / 60+"], axis=1)
    opened(gd.GEV().fit(parted)).fill("#series input", "Bayern")
    assert shown("#series")["series"].tolist() == ["Bayern / 0-14", "Bayern / 60+"]


def test_the_filter_holds_after_back(opened, shown, fit):
    page = opened(fit)
    page.fill("#estimates input", "1")
    page.fill("#chosen", "7")
    filtered = shown("#estimates")
    page.goto("about:blank")
    page.go_back()
    page.wait_for_function("document.querySelector('#estimates output').value.includes('\"1\"')")
    assert page.input_value("#estimates input") == "1" and shown("#estimates").equals(filtered)
    assert page.inner_text("#chosen-name") == "7"


def test_print_has_every_row_and_column(opened, shown, fit):
    from pypdf import PdfReader

    page = opened(fit)
    tables = [shown(section) for section in ("#edges", "#estimates", "#series")]
    assert len(tables[1]) > 200 and tables[2].shape[1] > 9
    sheets = PdfReader(io.BytesIO(page.pdf(format="A4"))).pages
    lines = {
        re.sub(r"\s+", " ", line).strip() for sheet in sheets for line in sheet.extract_text().split("\n")
    }
    for table in tables:
        printed = [row for row in table.values if " ".join(filter(None, row)) in lines]
        assert np.shape(printed) == table.shape


def test_two_thousand_series_stay_light_and_say_what_is_left_out(opened, shown, tmp_path):
    data = gd.simulate("glarp", family="gaussian", n_series=2000, n_steps=400).data
    fit = gd.GLARP(family="gaussian", penalty=0.15).fit(data)
    page = opened(fit)
    assert (tmp_path / "page.html").stat().st_size < 15e6
    assert "leaves out all but the last 250 of 400 steps" in page.inner_text("#one-series")
    assert "These are the first of" in page.inner_text("#estimates")
    page.fill("#chosen", str(data["series"].values[-1]))
    assert len(shown("#ahead")) == 12
