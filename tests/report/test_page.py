import os
import shutil

import nibabel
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
def browser():
    from playwright.sync_api import sync_playwright

    if not shutil.which("chromium") and not os.environ.get("CI"):
        pytest.skip("needs chromium")
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's report, and afterwards checks that it made no error and no request."""
    page, trouble = browser.new_page(), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda request: request.url.endswith("/page.html") or trouble.append(request.url))

    def open_report(result):
        gd.write_report(result, tmp_path / "page.html")
        page.goto((tmp_path / "page.html").as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
        return page

    yield open_report
    page.close()
    assert trouble == []


@pytest.fixture(scope="module")
def counts():
    data = gd.simulate("glarp", n_series=6, n_steps=400).data.to_pandas()
    return data.set_axis(NAMES, axis=1).set_axis(pd.date_range("2020", periods=400, tz="Europe/Oslo"))


def pictures(page):
    return page.evaluate("[...document.images].map(image => image.alt)")


@pytest.mark.slow
def test_a_network_can_be_searched_and_sorted_and_names_stay_text(opened, counts):
    fit = gd.GLARP(family="poisson").fit(counts.assign(**{"<b>quiet</b>": 0}))
    page, edges = opened(fit), fit.edges()
    assert page.title() == "GLARP fit"
    assert page.locator("h2").first.inner_text() == "Warnings"
    assert "'<b>quiet</b>'" in page.locator(".warnings").inner_text()
    assert pictures(page) == ["network", "weights", "forecasts", "tuning and convergence", "residuals"]
    assert set(NAMES) <= set(page.locator("#series td:first-child").all_inner_texts())
    for order in (True, False):
        page.click("#edges th:has-text('weight')")
        weights = list(map(float, page.locator("#edges td:last-child").all_inner_texts()))
        np.testing.assert_allclose(weights, edges["weight"].sort_values(ascending=order), rtol=1e-3)
    page.fill("#edges input", "GYŐR")
    expected = (edges[["source", "target"]] == "Győr").any(axis=1).sum()
    assert 0 < page.locator("#edges tbody tr:visible").count() == expected < len(edges)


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
    assert pictures(opened(gd.LDS(n_states=3).fit(data)))[:4] == ["maps", "network", "weights", "states"]


@pytest.mark.slow
def test_twenty_thousand_series_stay_light(opened, tmp_path):
    page = opened(gd.simulate("glarp", n_series=20_000, n_steps=2, burn_in=0).truth)
    assert (tmp_path / "page.html").stat().st_size < 10e6
    assert "first of 60,000" in page.locator("#edges").inner_text()


def test_a_surface_is_drawn_from_its_mesh(tmp_path):
    from scipy.spatial import ConvexHull

    rng = np.random.default_rng(0)
    points = rng.standard_normal((80, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    array = nibabel.gifti.GiftiDataArray
    mesh = [
        array(points.astype("f4"), "pointset"),
        array(ConvexHull(points).simplices.astype("i4"), "triangle"),
    ]
    frames = rng.standard_normal((60, 3)) @ points.T + 0.1 * rng.standard_normal((60, 80))
    nibabel.GiftiImage(darrays=mesh).to_filename(tmp_path / "mesh.surf.gii")
    nibabel.GiftiImage(darrays=[array(frame.astype("f4")) for frame in frames]).to_filename(
        tmp_path / "run.func.gii"
    )
    fit = gd.LDS(n_states=2).fit(gd.read(tmp_path / "run.func.gii", surface=tmp_path / "mesh.surf.gii"))
    assert [len(axes.collections[0].get_offsets()) for axes in gd.figures(fit)["maps"].axes] == [80] * 6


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
    assert "checks of the errors are left out" in (tmp_path / "page.html").read_text()
    assert glarp("report", tmp_path / "fit.zarr", "-o", tmp_path / "page.pdf")[0] == 2


def test_the_notebook_summary_escapes_names(counts):
    summary = gd.GLARP(family="poisson").fit(counts.assign(**{"<b>": 0}))._repr_html_()
    assert "&lt;b&gt;" in summary
    assert "<b>" not in summary and "<script" not in summary


@pytest.mark.slow
def test_region_means_are_painted_onto_their_atlas(tmp_path):
    scan = np.random.default_rng(0).normal(100, 5, (6, 4, 4, 60))
    for name, values in (("bold", scan), ("atlas", np.indices((6, 4, 4))[0] + 1)):
        nibabel.Nifti1Image(values.astype("f4"), np.eye(4)).to_filename(tmp_path / f"{name}.nii")
    fit = gd.LDS(n_states=2).fit(gd.read(tmp_path / "bold.nii", atlas=tmp_path / "atlas.nii"))
    assert [axes.images[0].get_array().shape for axes in gd.figures(fit)["maps"].axes[:2]] == [(4, 6)] * 2


def test_a_fit_whose_forecasts_are_all_missing_has_a_page(tmp_path):
    values = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0)
    values[-1] = np.nan
    gd.write_report(gd.ARIMA(order=(1, 0, 0), prepare="diff").fit(values), tmp_path / "page.html")
    assert "There is no forecast" in (tmp_path / "page.html").read_text()
