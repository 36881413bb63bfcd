import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

NAMES = [
    "<script>document.title='run'</script>",
    "=1+1",
    "../x",
    "$\\bad$",
    "<img src=x onerror=alert(1)>",
    "Győr",
]


@pytest.fixture(scope="module")
def counts():
    data = gd.simulate("glarp", n_series=6, n_steps=400).data.to_pandas()
    return data.set_axis(NAMES, axis=1).set_axis(pd.date_range("2020", periods=400, tz="Europe/Oslo"))


def pictures(page):
    return page.evaluate("[...document.images].map(image => image.alt)")


@pytest.mark.slow
def test_a_network_can_be_searched_and_sorted_and_names_stay_text(opened, shown, counts):
    fit = gd.GLARP(family="poisson").fit(counts.assign(**{"<b>quiet</b>": 0}))
    page, edges = opened(fit), fit.edges(fdr=0.05)
    assert page.title() == "GLARP fit"
    assert page.locator("h2").first.inner_text() == "Warnings"
    assert "'<b>quiet</b>'" in page.locator(".warnings").inner_text()
    assert pictures(page) == [
        "network",
        "intervals",
        "forecasts",
        "tuning and convergence",
        "residuals",
        "weights",
    ]
    assert set(NAMES) <= set(page.locator("#series td:first-child").all_inner_texts())
    for order in (True, False):
        page.click("#edges th:has-text('weight')")
        weights = shown("#edges")["weight"].astype(float)
        np.testing.assert_allclose(weights, edges["weight"].sort_values(ascending=order), rtol=1e-3)
    page.fill("#edges input", "GYŐR")
    expected = (edges[["source", "target"]] == "Győr").any(axis=1).sum()
    assert 0 < page.locator("#edges tbody tr:visible").count() == expected < len(edges)
    for name in NAMES:
        page.fill("#chosen", name)
        assert page.inner_text("#chosen-name") == name and page.title() == "GLARP fit"


@pytest.mark.slow
def test_backtests_and_comparisons(opened, counts, tmp_path):
    models = {NAMES[3]: gd.GLARP(family="poisson"), NAMES[0]: gd.EventRate()}
    gd.backtest(counts, models, folds=2, horizon=2, origins=2, graph=np.tri(6)).save(tmp_path / "test.zarr")
    assert pictures(opened(tmp_path / "test.zarr")) == [
        "scores",
        "scores by series",
        "forecasts",
        "folds",
        "precision and recall",
    ]
    fits = {
        name: gd.GLARP(family="poisson", penalty=0.01).fit(counts[50 * at :]) for at, name in enumerate(NAMES)
    }
    gd.compare(fits).save(tmp_path / "alike.zarr")
    page = opened(tmp_path / "alike.zarr")
    assert page.locator("#clusters td:first-child").all_inner_texts() == NAMES


@pytest.mark.slow
def test_a_scan(opened):
    data = gd.simulate("lds", n_series=216, n_steps=120, n_states=3).data
    drawn = pictures(opened(gd.LDS(n_states=3).fit(data)))
    assert drawn[:3] == ["maps", "states", "network"] and "weights" in drawn


@pytest.mark.slow
def test_twenty_thousand_series_stay_light(opened, tmp_path):
    page = opened(gd.simulate("glarp", n_series=20_000, n_steps=2, burn_in=0).truth)
    assert (tmp_path / "page.html").stat().st_size < 10e6
    assert "first of 60,000" in page.locator("#estimates").inner_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "first"),
    [
        (gd.SparseGEV(penalty=0.01), "network"),
        (gd.GEV(), "map of location"),
        (gd.FieldModel(n_modes=2), "maps"),
        (gd.ARIMA(order=(1, 0, 0)), "map of mean"),
    ],
    ids=["SparseGEV", "GEV", "FieldModel", "ARIMA"],
)
def test_stations_are_drawn_on_a_map(model, first):
    data = gd.simulate("sparse-gev", n_series=6, n_steps=120).data
    data = data.assign_coords(
        series=NAMES, lon=("series", [4, 5, 6, 4.5, 5.2, 7]), lat=("series", [50, 51, 50.3, 52, 53, 51.7])
    )
    figures = gd.figures(model.fit(data))
    assert next(iter(figures)) == first
    assert {"forecasts", "residuals"} <= set(figures)
    for name in (first, "forecasts"):
        figures[name].draw_without_rendering()


def test_the_command_says_what_is_lacking_without_the_data(glarp, counts, tmp_path):
    gd.EventRate().fit(counts).save(tmp_path / "fit.zarr")
    assert glarp("report", tmp_path / "fit.zarr", "-o", tmp_path / "page.html")[0] == 0
    text = (tmp_path / "page.html").read_text()
    assert "checks of the errors are left out" in text and "bands and errors could not be checked" in text
    assert glarp("report", tmp_path / "fit.zarr", "-o", tmp_path / "page.pdf")[0] == 2


def test_the_notebook_summary_escapes_names(counts):
    summary = gd.GLARP(family="poisson").fit(counts.assign(**{"<b>": 0}))._repr_html_()
    assert "&lt;b&gt;" in summary
    assert "<b>" not in summary and "<script" not in summary


def test_a_fit_whose_forecasts_are_all_missing_has_a_page(tmp_path):
    values = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0)
    values[-1] = np.nan
    gd.write_report(gd.ARIMA(order=(1, 0, 0), prepare="diff").fit(values), tmp_path / "page.html")
    assert "There is no forecast" in (tmp_path / "page.html").read_text()
