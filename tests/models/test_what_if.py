"""What-ifs, against closed forms and the reach of a network; and a level of `exceed` for each series."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import glarp_dask as gd
from glarp_dask.models.core.registry import MODELS
from tests.models.test_contract import model, sample, usual_fit

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning", "error::RuntimeWarning")

NAMES = list("abcd")
# a drives b, and b drives c. d drives a, but nothing drives d.
CHAIN = np.array([[0.3, 0, 0, 0.2], [0.4, 0.2, 0, 0], [0, 0.5, 0.1, 0], [0, 0, 0, 0.4]])
PAST = pd.DataFrame([[1.0, 0, 1, 1], [1, 0, 1, 1], [0, 1, 1, 1]], columns=NAMES)


def chain(family="poisson", **options):
    return gd.GLARP.from_coefficients(CHAIN, 0.5, family=family, series=NAMES, dispersion=2.0, **options)


def test_a_gaussian_var_gives_its_impulse_response():
    coef = np.random.default_rng(0).normal(0, 0.2, (2, 4, 4))
    fit = gd.GLARP.from_coefficients(coef, 1.0, family="gaussian", series=NAMES)
    found = fit.what_if({"a": 2, "c": -1}, 6, PAST)
    companion = np.block([[coef[0], coef[1]], [np.eye(4), np.zeros((4, 4))]])
    wanted = [(np.linalg.matrix_power(companion, h)[:4, :4] @ [2, 0, -1, 0]) for h in range(1, 7)]
    for values in (found["effect"], *found["quantiles"], found["scenario"] - found["baseline"]):
        np.testing.assert_allclose(values, wanted, atol=1e-12)
    summed = fit.what_if({"a": 2, "c": -1}, 6, PAST, groups="all", cumulative=True)
    np.testing.assert_allclose(summed["effect"].sel(series="all"), np.sum(wanted, axis=1).cumsum())


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "bernoulli", "exponential", "gaussian"])
def test_no_effect_beyond_the_reach_of_the_links(family):
    found = chain(family).what_if({"a": 1}, 4, PAST, quantiles=(0.001, 0.999), paths=200)
    for name in ("effect", "quantiles"):
        assert (found[name].sel(series="d") == 0).all()
        assert (found[name].sel(series="c").isel(time=0) == 0).all()
    assert (found["effect"].sel(series="c")[1:3] > 0).all()


def test_paths_in_batches_stay_paired(monkeypatch):
    monkeypatch.setattr("glarp_dask.models.glarp.paths._MOST_CELLS_IN_ONE_STREAM", 0)
    monkeypatch.setattr("glarp_dask.models.glarp.paths._MOST_CELLS_IN_TASK", 500)
    found = chain().what_if({"a": 50}, 3, PAST, paths=200, quantiles=(0.001, 0.999))
    assert (found["quantiles"].sel(series="d") == 0).all()
    assert (found["effect"].sel(series="b") > 0).all()


def test_additive_counts_give_the_expected_offspring():
    found = chain(link="additive").what_if({"a": 20}, 3, PAST, paths=4000)
    wanted = [np.linalg.matrix_power(CHAIN, h)[:, 0] * 20 for h in (1, 2, 3)]
    np.testing.assert_allclose(found["effect"], wanted, atol=0.05)
    low, high = found["quantiles"].sel(series="b")[:, 0].values
    assert 0 <= low < 8 < high


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name != "gev"])
def test_every_model_answers_from_its_store(name, tmp_path):
    fit = usual_fit(name)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    found = loaded.what_if({"a": 2}, 3, paths=100)
    xr.testing.assert_allclose(found, fit.what_if({"a": 2}, 3, sample(name), paths=100), atol=1e-3)
    assert np.isfinite(found["quantiles"]).all()
    assert abs(found["effect"]).max() > 1e-3
    nothing = loaded.what_if({"a": 0}, 3, paths=100)
    assert (nothing["effect"] == 0).all()
    assert (nothing["quantiles"] == 0).all()
    if name in ("arima", "rate"):
        assert (found["quantiles"].drop_sel(series="a") == 0).all()


def test_differences_are_added_back():
    walks = sample("arima").cumsum()
    fit = gd.GLARP(family="gaussian", penalty=1e6, prepare=["diff"], pool=False).fit(walks)
    np.testing.assert_allclose(fit.what_if({"b": 3}, 3)["effect"], [[0, 3, 0, 0, 0]] * 3, atol=1e-9)


def test_logarithms_of_lazy_single_precision_data():
    data = xr.DataArray(sample("arima").to_numpy(np.float32), dims=("time", "series"))
    fit = model("arima", prepare=["log"]).fit(data)
    found = fit.what_if({0: 3}, 2, data.chunk(series=2), paths=50)["effect"]
    assert (found[:, 0] > 0).all()
    assert (found[:, 1:] == 0).all()
    with pytest.raises(gd.InputError, match="cannot take"):
        fit.what_if({0: -100}, 2)


@pytest.mark.slow
def test_a_pooled_fit_remembers_the_change():
    data = sample("rate")
    fit = gd.GLARP(family="poisson", pool=True).fit(data)
    changed = data.copy()
    changed.iloc[-1, 0] += 9
    before, after = (fit.forecast(1, history=past)["predicted_mean"] for past in (data, changed))
    np.testing.assert_allclose(fit.what_if({"a": 9}, 2)["effect"][:1], after - before, atol=1e-9)


@pytest.mark.slow
def test_an_added_amount_is_no_evidence_of_a_hidden_driver():
    rng, driver = np.random.default_rng(0), np.zeros(300)
    for t in range(1, 300):
        driver[t] = 0.9 * driver[t - 1] + rng.standard_normal()
    data = driver[:, None] + rng.standard_normal((300, 6))
    fit = model("hidden", penalty=1e3, n_factors=1).fit(data)
    assert fit.n_factors == 1
    for history in (None, data[:200]):
        assert (fit.what_if({0: 10}, 3, history)["effect"][:, 1:] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["glarp", "hidden", "lds"])
def test_other_inputs_are_a_scenario(name):
    dose = pd.DataFrame({"dose": np.random.default_rng(1).standard_normal(100)})
    fit = model(name, inputs=dose).fit(sample(name) + 3 * dose.to_numpy())
    plans = {"inputs": pd.DataFrame({"dose": [1.0, 1]}), "baseline_inputs": pd.DataFrame({"dose": [0.0, 0]})}
    found = fit.what_if({}, 2, **plans)
    np.testing.assert_allclose(found["effect"][0], 3, atol=0.7)
    both = fit.what_if({"a": 1}, 2, **plans)["effect"]
    alone = fit.what_if({"a": 1}, 2, baseline_inputs=plans["baseline_inputs"])["effect"]
    np.testing.assert_allclose(both, found["effect"] + alone, atol=1e-6)


@pytest.mark.parametrize(
    ("add", "options", "message"),
    [
        ({}, {}, "needs a change"),
        ({"z": 1}, {}, "names 'z'"),
        ({"a": "many"}, {}, "finite number"),
        ({"a": -1}, {}, "would be -1"),
        ({"a": 0.5}, {}, "would be 0.5"),
        (3, {}, "Cannot tell"),
        ({"a": 1}, {"history": None}, "no past"),
        ({"a": 1}, {"history": PAST.assign(a=[1, 1, np.nan])}, "is missing"),
        ({"a": 1}, {"inputs": [[1.0]]}, "without `inputs`"),
    ],
)
def test_refusals(add, options, message):
    with pytest.raises(gd.InputError, match=message):
        chain().what_if(add, 2, **{"history": PAST} | options)


def test_a_model_without_a_past_refuses():
    with pytest.raises(gd.InputError, match="independent"):
        usual_fit("gev").what_if({"a": 1}, 2)


def test_each_series_has_its_own_level(tmp_path):
    fit, levels = chain(), {"c": 4, "a": 1}
    (tmp_path / "levels.csv").write_text("series,level\nc,4\na,1\n")
    for given in (levels, pd.Series(levels), tmp_path / "levels.csv", ["c=4", "a=1"]):
        for found in (
            fit.predict(PAST, exceed=given)[{"time": [-1]}],
            fit.forecast(1, (), PAST, exceed=given),
        ):
            wanted = stats.poisson.sf([1, np.nan, 4, np.nan], found["predicted_mean"])
            np.testing.assert_allclose(found["exceedance"], wanted)
    total = fit.forecast(2, history=PAST, groups="all", exceed={"all": 0})["exceedance"]
    assert (total.sel(series="all") > 0.99).all()
    with pytest.raises(gd.InputError, match="names 'z'"):
        fit.predict(PAST, exceed={"z": 1})


def test_commands(glarp, tmp_path):
    chain().save(store := tmp_path / "fit.zarr")
    PAST.to_csv(past := tmp_path / "past.csv", index=False)
    status, out, err = glarp("what-if", store, "--add", "a=5,b=1", "--horizon", 2, "--history", past)
    assert status == 0
    assert "assumes" in err
    table = pd.read_csv(io.StringIO(out))
    assert list(table) == ["time", "series", "effect", "q0.05", "q0.95", "baseline", "scenario"]
    np.testing.assert_allclose(
        table["effect"], chain().what_if({"a": 5, "b": 1}, 2, PAST)["effect"].values.flat
    )
    for flag, column in [("a=2", "above_level"), ("a=2,b=3", "above_level"), ("2", "above_2")]:
        out = glarp("forecast", store, "--horizon", 1, "--history", past, "--exceed", flag)[1]
        row = pd.read_csv(io.StringIO(out)).iloc[0]
        assert row[column] == pytest.approx(stats.poisson.sf(2, row["mean"]))
