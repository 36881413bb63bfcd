"""What a page says was found, and how far to trust it."""

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

NAMES = ["hub", "near", "late", *(f"idle {number}" for number in range(5))]


def network(seed=0, n_steps=500):
    """The hub drives `near` by 0.5 at lag 1, and `late` by 0.4 at lag 1 and by -0.45 at lag 2."""
    values = np.random.default_rng(seed).normal(size=(n_steps, len(NAMES)))
    for step in range(2, n_steps):
        values[step, 3:] += 0.9 * values[step - 1, 3:]
        values[step, 1] += 0.5 * values[step - 1, 0]
        values[step, 2] += 0.4 * values[step - 1, 0] - 0.45 * values[step - 2, 0]
    return pd.DataFrame(values, pd.date_range("2020", periods=n_steps, name="date"), NAMES)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "rivers.csv"
    network().to_csv(path)
    return gd.GLARP(family="gaussian", lags=3, penalty=0.002).fit(gd.read(path))


def between(edges):
    return edges[edges["source"] != edges["target"]]


def test_the_summary_names_leaders_by_tested_edges_alone(fit):
    assert "most influential  hub\n" in f"{fit}\n"
    assert fit.influence(fdr=0.05).query("influence > 0")[["series", "drives"]].values.tolist() == [
        ["hub", 2]
    ]
    assert (fit.influence()["influence"] > 0).all()
    noise = gd.GLARP(family="gaussian", penalty=0.002).fit(network()[NAMES[3:]])
    assert len(between(noise.edges())) > 5 and "most influential" not in repr(noise)


def test_a_large_fit_is_not_tested_just_to_be_printed(fit, monkeypatch):
    monkeypatch.setattr("glarp_dask.models.core.network.fit._LARGEST_QUICK_TEST", 10)
    summary = repr(fit.model.fit(network()))
    assert "not tested yet" in summary and "most influential" not in summary


@pytest.mark.slow
def test_tested_edges_lead_and_estimates_stand_apart(opened, shown, fit):
    page = opened(fit)
    assert page.title() == "GLARP fit of rivers.csv"
    opening = page.inner_text("#opening")
    assert "3 edges between series pass" in opening and "the most influential is hub" in opening
    sections = page.evaluate("[...document.querySelectorAll('section')].map(each => each.id)")
    assert sections[0] == "edges" and sections.index("estimates") > sections.index("checks")
    tested, estimates = between(shown("#edges")), between(shown("#estimates"))
    assert list(tested) == ["source", "target", "lag", "weight", "lower", "upper", "p_value", "q_value"]
    assert sorted(tested["target"]) == ["late", "late", "near"] and list(tested.index) == [0, 1, 2]
    assert (
        len(estimates) > 50
        and not ((estimates["source"] == "hub") & estimates["target"].isin(NAMES[1:3])).any()
    )
    assert "not findings" in page.inner_text("#estimates")
    assert {"weight", "q-value", "false discovery rate", "band"} <= set(
        page.locator("#terms dt").all_inner_texts()
    )


@pytest.mark.slow
def test_a_group_shows_the_edges_that_hold_across_its_subjects(opened, shown, tmp_path):
    runs = pd.concat(
        {f"s{seed}": network(seed, 200).iloc[:, :6].reset_index(drop=True) for seed in range(12)}
    )
    fit = gd.GLARP(family="gaussian", lags=2, penalty=0.002, subjects="segment").fit(runs)
    assert len(between(fit.edges()).drop_duplicates(["source", "target"])) == 30
    page = opened(fit)
    assert sorted(between(shown("#edges"))["target"]) == ["late", "late", "near"]
    assert "mean over 12 subjects" in page.inner_text("#edges")
    gd.group_test(fit, output=tmp_path / "group.zarr")
    page = opened(tmp_path / "group.zarr")
    assert "Of 60 edges between series, 3 pass" in page.inner_text("#opening")
    assert page.locator("#checks .passed").count() == 2


@pytest.mark.slow
def test_a_weight_means_one_thing(opened, shown, fit):
    page, figures = opened(fit), fit.plot()
    assert page.evaluate("[...document.images].map(image => image.alt)") == list(figures)
    image = figures["weights"].axes[0].images[0]
    matrix = pd.DataFrame(image.get_array().filled(np.nan), NAMES, NAMES)
    strongest = between(shown("#estimates")).drop_duplicates(["source", "target"])
    drawn = [matrix.loc[target, source] for source, target in strongest[["source", "target"]].values]
    np.testing.assert_allclose(drawn, strongest["weight"].astype(float), rtol=1e-3)
    # Summed over its lags this effect would vanish, and the diagonal of 0.9 would set the scale.
    assert matrix.loc["late", "hub"] < -0.35 and np.isnan(np.diag(matrix)).all() and image.get_clim()[1] < 0.6
    assert "strongest lag" in figures["weights"].axes[1].get_ylabel()
    assert "strongest lag" in page.inner_text("#terms")
    curves = {axes.get_title("left"): axes.lines[1].get_ydata() for axes in figures["lag curves"].axes}
    np.testing.assert_allclose(curves["hub → late"], fit.coef.sel(source="hub", target="late"))


def test_a_notebook_gets_the_figures_of_any_series(fit):
    figures = fit.plot(series="late")
    assert [axes.get_title("left") for axes in figures["forecasts"].axes] == ["late"]
    assert all("late" in axes.get_title("left") for axes in figures["lag curves"].axes)
    assert figures._repr_html_().count("<img") == len(figures)
    with pytest.raises(gd.InputError, match="Did you mean 'late'"):
        fit.plot(series="lat")


@pytest.mark.slow
def test_failed_checks_are_said_to_have_failed(opened, fit):
    assert opened(fit).locator("#checks .failed").count() == 0
    bursts = np.random.default_rng(0).negative_binomial(1, 0.02, (300, 4))
    page = opened(gd.GLARP(family="poisson", penalty=0.5).fit(bursts))
    failed = " ".join(page.locator("#checks .failed").all_inner_texts())
    assert "Failed: the bands" in failed and "too narrow" in failed
    assert "Failed: the distribution" in failed
    assert "checks failed, on" in page.inner_text("#opening")
    page = opened(gd.backtest(bursts, {"narrow": gd.GLARP(family="poisson", penalty=0.5)}))
    assert "Failed: the bands of narrow" in page.inner_text("#checks")
    assert "narrow did best" in page.inner_text("#opening")


@pytest.mark.slow
def test_rare_events_are_shown_and_checked_as_totals(opened, shown):
    times = pd.date_range("2021", periods=144 * 60, freq="10min")
    events = pd.DataFrame(np.random.default_rng(0).poisson(0.012, (len(times), 5)), times, list("abcde"))
    page = opened(gd.GLARP(family="poisson", penalty=0.01).fit(events))
    page.fill("#chosen", "c")
    daily = events["c"].resample("D").sum()
    assert shown("#past")["total over 1 day"].astype(int).tolist() == daily[::-1][:12].tolist()
    assert shown("#ahead")["mean"].astype(float).mean() == pytest.approx(daily.mean(), rel=0.15)
    assert "of the totals over 1 day, as it should" in page.inner_text("#checks")


@pytest.mark.slow
def test_forecasts_that_run_away_draw_a_remark(opened):
    growth = np.exp(0.4 * np.arange(40))[:, None] * np.random.default_rng(0).uniform(0.99, 1.01, (40, 2))
    page = opened(gd.ARIMA(order=(0, 2, 0), prepare="log").fit(growth))
    assert "Failed: the size of the forecasts" in page.inner_text("#checks")
