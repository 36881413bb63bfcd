"""What every model promises. A model joins this suite by being listed in the registry."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

import glarp_dask as gd
from glarp_dask.models.core.model import model_class
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.models.core.registry import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning", "error::RuntimeWarning")

# The options that a model needs, or that keep it quick. One that needs none has no row.
OPTIONS = {
    "glarp": {"family": "gaussian", "folds": 1},
    "lowrank": {"family": "gaussian", "penalty": "paper", "max_iter": 20},
    "hidden": {"family": "gaussian", "penalty": "paper", "max_iter": 5},
    "lds": {"n_states": 2, "penalty": 0, "ridge": 0, "max_iter": 12},
    "sparse-gev": {"lags": 1, "penalty": 0.01, "max_iter": 5, "calibrate": False},
    "copula": {"lags": 1, "penalty": 0.1},
    "entropy": {"lags": 1},
    "arima": {"order": (1, 0, 0)},
    "field": {"n_modes": 2, "chains": 1, "draws": 20, "warm_up": 5},
}
TAKE_COUNTS = {"rate"}
NAMES = list("abcde")
BAND = (0.05, 0.95)


def _marked(names):
    """Auto fits many models each time."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name == "auto")) for name in names]


every_model = pytest.mark.parametrize("name", _marked(MODELS))
every_network = pytest.mark.parametrize(
    "name", [name for name in MODELS if issubclass(model_class(name)._result, NetworkFit)]
)


def model(name, **options):
    return model_class(name)(**OPTIONS.get(name, {}) | options)


def sample(name):
    """Five persistent series, of which a drives b."""
    values = np.random.default_rng(0).standard_normal((100, len(NAMES)))
    for t in range(1, len(values)):
        values[t] += 0.6 * values[t - 1]
        values[t, 1] += 0.9 * values[t - 1, 0]
    values += 12
    return pd.DataFrame(values.round() if name in TAKE_COUNTS else values, columns=NAMES)


@functools.cache
def usual_fit(name):
    return model(name).fit(sample(name))


def ahead(fit, **options):
    return fit.forecast(2, BAND, paths=50, **options)


def assert_sound(forecast, series=NAMES):
    chosen = forecast.sel(series=series)
    assert np.isfinite(chosen["predicted_mean"]).all()
    assert (chosen["quantiles"][1] > chosen["quantiles"][0]).all()


@every_model
def test_gaps_leave_no_cell_without_a_forecast(name):
    data = sample(name).mask(np.random.default_rng(1).random((100, 5)) < 0.1)
    data.iloc[:50, 2] = data.iloc[50:, 3] = data.iloc[-1, 0] = np.nan
    fit = model(name).fit(data)
    assert_sound(fit.predict(data, BAND).isel(time=slice(2, None)))
    assert_sound(ahead(fit))
    if isinstance(fit, NetworkFit):
        assert np.isfinite(fit.scores()).all()
        assert ("a", "b") in set(fit.edges(fdr=0.1)[["source", "target"]].itertuples(index=False))


@every_model
@pytest.mark.parametrize("lazy", [False, True])
def test_an_infinite_cell_is_missing(name, lazy):
    def with_cell(value):
        data = sample(name)
        data.iloc[98, 1] = value
        array = xr.DataArray(data, dims=("time", "series"))
        return array.chunk(time=60) if lazy else array

    infinite, blank = with_cell(-np.inf), with_cell(np.nan)
    with pytest.warns(gd.DataWarning, match="infinite values.*'b'"):
        fit = model(name).fit(infinite)
    assert any("infinite" in warning for warning in fit.warnings)
    xr.testing.assert_allclose(ahead(fit), ahead(model(name).fit(blank)))
    with pytest.warns(gd.DataWarning, match="infinite values.*'b'"):
        predicted = fit.predict(infinite)
    xr.testing.assert_allclose(predicted, fit.predict(blank))
    xr.testing.assert_allclose(ahead(fit, history=infinite), ahead(fit, history=blank))


@every_model
def test_values_too_large_or_small_to_square_get_a_message(name):
    data, spiked = sample(name), sample(name)
    spiked.iloc[50, 2] = 1e300
    for values, words in [
        (spiked, "'c' have values as large"),
        (data * 1e300, "large"),
        (data * 1e-300, "units"),
    ]:
        with pytest.raises(gd.InputError, match=words):
            model(name).fit(values)
    with pytest.raises(gd.InputError, match="'c' have values as large"):
        usual_fit(name).predict(spiked)


@pytest.mark.parametrize("name", _marked(name for name in MODELS if name not in TAKE_COUNTS))
@pytest.mark.parametrize(("unit", "dtype"), [(1e30, "f4"), (1e-30, "f4"), (1e33, "f8"), (1e-35, "f8")])
def test_large_and_small_units_are_fitted(name, unit, dtype):
    forecast = ahead(model(name).fit((sample(name) * unit).astype(dtype)))
    assert_sound(forecast)
    assert (abs(forecast["predicted_mean"] / unit - sample(name).mean().to_numpy()) < 10).all()
    assert (forecast["quantiles"].diff("quantile") / unit < 30).all()


@pytest.mark.parametrize("unit", [1e9, 1e30, 1e-30])
def test_units_do_not_change_a_network_with_many_candidates(unit):
    values = np.random.default_rng(0).standard_normal((100, 60))
    values[1:, 0] += values[:-1, 1]
    usual, scaled = (gd.GLARP(family="gaussian", targets=0, folds=1).fit(values * u) for u in (1, unit))
    assert scaled.status.item() == "converged"
    np.testing.assert_allclose(scaled.coef, usual.coef, atol=1e-3)


@every_model
def test_one_outlier_leaves_numbers(name):
    data = sample(name)
    data.iloc[50, 2] = 1e30
    assert np.isfinite(ahead(model(name).fit(data))["quantiles"].drop_sel(series="c")).all()


@every_model
def test_a_series_with_nothing_to_fit_is_marked_and_harms_no_other(name):
    data = sample(name).assign(flat=0.0, empty=np.nan, short=np.r_[[np.nan] * 98, 11, 14])
    fit = model(name).fit(data)
    status = fit.status.to_series()
    assert status["flat"] in ("constant", "silent")
    assert status[["empty", "short"]].tolist() == ["missing", "too few values"]
    assert not status[NAMES].isin(["constant", "missing", "too few values"]).any()
    means = (ahead(each)["predicted_mean"].sel(series=NAMES)[0] for each in (fit, usual_fit(name)))
    np.testing.assert_allclose(*means, atol=0.5)


@every_model
def test_no_forecast_looks_across_segments(name):
    first, second = sample(name)[:50], sample(name)[50:]
    fit = model(name).fit([first, second])
    one, other = (
        fit.predict([part, second])["predicted_mean"][50:]
        for part in (first, first[::-1].set_axis(first.index))
    )
    xr.testing.assert_allclose(one, other)
    assert_sound(ahead(fit))


@every_model
def test_the_same_seed_gives_the_same_answer(name):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    xr.testing.assert_equal(ahead(model(name).fit(sample(name)), seed=3), ahead(usual_fit(name), seed=3))
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@every_model
def test_new_data_are_matched_by_name(name):
    fit, data = usual_fit(name), sample(name)
    shuffled = data[NAMES[::-1]].assign(other=1e300)
    xr.testing.assert_allclose(fit.predict(shuffled), fit.predict(data))
    xr.testing.assert_allclose(ahead(fit, history=shuffled), ahead(fit, history=data))
    with pytest.raises(gd.InputError, match="lack the series 'b'"):
        fit.predict(data.drop(columns="b"))


@every_model
def test_a_saved_fit_answers_the_same(name, tmp_path):
    fit, data = usual_fit(name), sample(name)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    data.iloc[-2:, 0] = np.nan
    assert loaded.model == fit.model and loaded.status.equals(fit.status) and loaded.warnings == fit.warnings
    xr.testing.assert_allclose(ahead(loaded), ahead(fit))
    xr.testing.assert_allclose(loaded.predict(data, BAND), fit.predict(data, BAND))


@every_model
def test_scikit_learn_can_copy_it(name):
    tables = {"allowed_edges": [("a", "b")], "inputs": pd.DataFrame({"u": ["x", "y"] * 50})}
    given = model(name, **{key: table for key, table in tables.items() if key in model(name).get_params()})
    assert clone(given)._identity() == type(given)(**given.get_params())._identity() == given._identity()
    assert (given.set_params(prepare="log").prepare, given.prepare) == (("log",), ())
    with pytest.raises(gd.InputError, match="no option"):
        given.set_params(unheard_of=1)


@every_network
def test_targets_are_the_only_series_fitted(name):
    fit = model(name, targets=["d", "b"]).fit(sample(name))
    assert fit.status["series"].values.tolist() == ["d", "b"]
    assert fit.scores().shape == fit.coef.shape[1:] == (2, 5)
    assert fit.scores().sel(target="b").drop_sel(source="b").idxmax() == "a"
    assert {"b"} <= {*fit.edges()["target"], *fit.edges(fdr=0.1)["target"]} <= {"d", "b"}
    assert_sound(fit.forecast(1, BAND), ["d", "b"])
    predicted = fit.predict(sample(name))["predicted_mean"].sel(series="b").to_series()
    assert predicted.corr(sample(name)["b"]) > 0.7
    with pytest.raises(gd.InputError, match="no such series"):
        model(name, targets="z").fit(sample(name))


@every_network
def test_no_edge_is_longer_than_max_distance(name):
    data = xr.DataArray(sample(name), dims=("time", "series"))
    placed = data.assign_coords(x=("series", [0, 9, 1, 10, 11]), y=("series", [0] * 5))
    fit = model(name, max_distance=2).fit(placed)
    for edges in (fit.edges(), fit.edges(fdr=0.1, data=data)):
        assert (edges["source"].isin(["a", "c"]) == edges["target"].isin(["a", "c"])).all()
    assert_sound(fit.predict(data, BAND).isel(time=[-1]))
    with pytest.raises(gd.InputError, match="places"):
        model(name, max_distance=2).fit(data)


@every_network
def test_a_doubtful_matrix_of_allowed_edges_is_explained(name):
    orders = abs(np.subtract.outer(range(5), range(5)))
    fit = model(name, allowed_edges=orders).fit(sample(name))
    assert "zeros on its diagonal" in fit.warnings[0] and "values from 1 to 4" in fit.warnings[1]
    assert fit.edges().query("source == target").empty


def test_options_of_one_name_mean_one_thing():
    for option in ("targets", "max_distance", "allowed_edges", "inputs", "exposure", "prepare", "seed"):
        fields = [model_class(name).model_fields.get(option) for name in MODELS]
        assert len({(field.description, field.default) for field in fields if field}) == 1, option


def test_ordinary_lazy_data_get_no_pass_of_their_own():
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    data = xr.DataArray(sample("gev"), dims=("time", "series")).chunk()
    gd.GEV().fit(data.copy(data=data.data.map_blocks(counted, meta=np.empty((0, 0)))))
    assert reads == [(100, 5)]


@every_model
@pytest.mark.parametrize("levels", [(), BAND])
def test_a_forecast_table_has_a_row_for_each_time_and_series(name, levels):
    forecast = usual_fit(name).forecast(2, levels, paths=50)
    table = gd.forecast_table(forecast)
    assert list(table) == ["time", "series", "mean", *(f"q{level}" for level in levels)]
    assert table["series"].tolist() == NAMES * 2
    assert table["mean"].tolist() == forecast["predicted_mean"].values.ravel().tolist()
