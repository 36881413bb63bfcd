"""`update` keeps what was tuned, goes on with the rest, and says what changed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import glarp_dask as gd
from glarp_dask.models.core.update.drift import SinceTuning
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.core.update.edges import changed_edges

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def measurements(n_steps=240, n_series=6, seed=0):
    """A ring in which each series drives the next, and one slow hidden driver."""
    rng = np.random.default_rng(seed)
    values, driver = rng.normal(size=(n_steps, n_series)), 0.0
    for step in range(1, n_steps):
        driver = 0.8 * driver + 0.6 * rng.normal()
        values[step] += 0.5 * np.roll(values[step - 1], 1) + driver
    times = pd.date_range("2020-01-06", periods=n_steps, freq="7D")
    return pd.DataFrame(values, times, [f"s{number}" for number in range(n_series)])


def counts(**size):
    rates = np.exp(1.5 + 0.3 * measurements(**size))
    return rates * 0 + np.random.default_rng(1).poisson(rates)


def stored(fit, path):
    fit.save(path)
    return gd.load(path)


MODELS = {
    "glarp": (gd.GLARP(family="gaussian", pool=False, same_step=True), measurements),
    "pooled": (gd.GLARP(family="negative_binomial", pool=True), counts),
    "additive": (gd.GLARP(family="poisson", link="additive"), counts),
    "nonlinear": (gd.GLARP(family="gaussian", nonlinear=True, prepare="trend"), measurements),
    "kernels": (gd.GLARP(family="poisson", lags=6, kernels="exponential", penalty="ebic"), counts),
    "lowrank": (gd.LowRankGLARP(family="gaussian", pool=False), measurements),
    "hidden": (gd.HiddenGLARP(family="gaussian", pool=False), measurements),
    "lds": (gd.LDS(n_states=2), measurements),
    "sparse-gev": (gd.SparseGEV(calibrate=False), measurements),
    "gev": (gd.GEV(), measurements),
    "copula": (gd.CopulaGranger(), measurements),
    "entropy": (gd.TransferEntropy(estimator="discrete"), measurements),
    "arima": (gd.ARIMA(max_order=(2, 1, 1)), measurements),
    "rate": (gd.EventRate(), counts),
    "field": (gd.FieldModel(chains=2, draws=60, warm_up=20), measurements),
    "auto": (gd.Auto(), counts),
    "graph": (gd.Auto(goal="graph"), measurements),
}
SEARCHES = (
    "glarp.estimation.tuning.cross_validate",
    "glarp.estimation.tuning.by_ebic",
    "glarp.estimation.pooling._folds_prefer",
    "glarp.estimation.model.screened_products",
    "glarp.events.estimate._best_score",
    "glarp.lowrank.tuning.choose",
    "glarp.hidden.em.first_estimate",
    "lds.by_series.tune",
    "extremes.sparse_gev.regression.held_out_losses",
    "extremes.copula.model._tune",
)


def forbid_tuning(patch):
    for name in SEARCHES:
        patch.setattr(f"glarp_dask.models.{name}", lambda *_, name=name, **__: pytest.fail(f"{name} ran"))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_goes_on_without_tuning_and_takes_other_series(name, tmp_path, monkeypatch):
    model, make = MODELS[name]
    data = make()
    first = model.fit(data[:-6])
    with monkeypatch.context() as patch:
        forbid_tuning(patch)
        second = stored(first, tmp_path / "fit.zarr").update(data[:-5])
        third = stored(second, tmp_path / "fit.zarr").update(data[:-2])
    assert type(third) is type(first)
    assert first.changes is None
    assert (third.changes.updates, third.changes.new_steps, third.changes.revised_cells) == (2, 3, 0)
    assert third.forecast(1).indexes["time"][0] == data.index[-2]
    assert 0.5 < third.changes.coverage <= 1
    # Four steps in 234 can move the forecasts only a little.
    before, after = (fit.predict(data)["predicted_mean"].values[20:] for fit in (first, third))
    assert 0 < np.abs(after - before).mean() < 0.12 * data.std().mean()

    other = data.drop(columns="s1").assign(new=make(seed=5)["s0"]).iloc[:, ::-1]
    last = stored(third.update(other), tmp_path / "fit.zarr")
    assert (last.changes.new_series, last.changes.dropped_series) == (("new",), ("s1",))
    assert any("no longer have the series 's1'" in warning for warning in last.warnings)
    forecast = last.forecast(2)["predicted_mean"]
    assert list(forecast["series"].values) == list(other)
    assert np.isfinite(forecast).all()
    assert "number 3 since tuning" in repr(last)
    if name == "auto":
        pd.testing.assert_frame_equal(last.candidates, first.candidates)
        np.testing.assert_allclose(last._dataset["weights"], first._dataset["weights"])


@pytest.fixture(scope="module")
def tuned():
    return gd.GLARP(family="gaussian", pool=False, tol=1e-9).fit(measurements()[:200])


def test_an_update_is_the_lasso_at_the_kept_penalty(tuned):
    from sklearn.linear_model import Lasso

    values, fit = measurements().to_numpy(), tuned.update(measurements())
    np.testing.assert_allclose(fit.penalty, tuned.penalty * np.sqrt(199 / 239))
    spread = values[:-1].std(axis=0)
    for target, penalty in enumerate(fit.penalty.values):
        peer = Lasso(penalty, tol=1e-12).fit(values[:-1] / spread, values[1:, target])
        np.testing.assert_allclose(fit.coef[0, target], peer.coef_ / spread, atol=1e-4)


@pytest.mark.slow
def test_a_chain_of_updates_ends_where_one_update_does(tuned):
    data, fit = measurements(), tuned
    for end in range(202, 241, 2):
        fit = fit.update(data[:end])
    assert fit.changes.updates == 20
    np.testing.assert_allclose(fit.coef, tuned.update(data).coef, atol=1e-6)


def test_the_changes_are_those_that_can_be_worked_out_by_hand(tuned, tmp_path):
    data = measurements()
    data.iloc[198, 0] += 1
    data.iloc[199, 2] = np.nan
    fit = tuned.update(data)
    changes = stored(fit, tmp_path / "fit.zarr").changes
    assert (changes.revised_cells, changes.compared_steps, changes.new_steps) == (2, 200, 40)
    assert stored(tuned, tmp_path / "old.zarr").update(data).changes.revised_cells == 2

    def pairs(table):
        return set(zip(table["source"], table["target"], strict=True))

    old, new = pairs(tuned.edges()), pairs(fit.edges())
    assert old != new
    assert pairs(changes.edges.query("change == 'came'")) == new - old
    assert pairs(changes.edges.query("change == 'went'")) == old - new

    data = measurements()
    errors = (tuned.predict(data)["predicted_mean"].values - data)[200:] ** 2
    squares = data.diff() ** 2
    ratio = (errors / squares.mean()).sum().sum() / (squares[200:] / squares.mean()).sum().sum()
    assert tuned.update(data).changes.relative_rmse == pytest.approx(np.sqrt(ratio))


def test_drift_calls_for_tuning_and_a_steady_record_does_not(tuned):
    data = measurements()
    assert not tuned.update(data).changes.retune
    assert "revised by more than" in tuned.update(data * 10).changes.retune
    assert "grown from 200 to 320" in tuned.update(measurements(320)).changes.retune
    data.iloc[200:] += 40 * (-1) ** np.arange(6)
    with pytest.warns(gd.DataWarning, match="worse than the last value.*bands covered only"):
        tuned.update(data)


def test_one_bad_step_is_no_drift():
    scores = [[0.8, 1.0, 0.9]] * 9 + [[400.0, 1.0, 0.0]]
    assert not SinceTuning(10, 200, 0, scores, False).reasons_to_retune(210, 6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[200:], "whole record"),
        (lambda data: data[190:], "whole record"),
        (lambda data: data[:150], "already reaches"),
        (lambda data: data[::2], "time step"),
        (lambda data: data.add_prefix("x"), "none of the fit's series"),
        (lambda data: data.reset_index(drop=True), "are numbers"),
    ],
)
def test_another_record_is_refused(tuned, spoil, message):
    with pytest.raises(gd.InputError, match=message):
        tuned.update(spoil(measurements()))


def test_longer_inputs_replace_the_model_s(tuned):
    data, inputs = measurements(), measurements(seed=3)[["s0"]]
    model = gd.GLARP(family="gaussian", penalty=0.05, tol=1e-9, inputs=inputs[:200])
    fit = model.fit(data[:200]).update(data, inputs=inputs)
    np.testing.assert_allclose(fit.coef, model.set_params(inputs=inputs).fit(data).coef, atol=1e-6)
    with pytest.raises(gd.InputError, match="made without `inputs`"):
        tuned.update(data, inputs=inputs)


@pytest.mark.slow
def test_arima_and_rates_keep_each_series_choice_where_a_fresh_fit_would_not():
    data, other = counts(), counts(seed=9).cumsum()
    for model, name in ((gd.ARIMA(max_order=(2, 1, 1)), "order"), (gd.EventRate(), "decay")):
        fit = model.fit(data[:200])
        assert not np.array_equal(model.fit(other)._dataset[name], fit._dataset[name])
        np.testing.assert_array_equal(fit.update(other)._dataset[name], fit._dataset[name])


@pytest.mark.slow
def test_known_subjects_keep_their_penalties_and_a_new_one_is_tuned(monkeypatch):
    runs = [measurements(80, 3, seed).reset_index(drop=True) for seed in range(4)]
    fit = gd.GLARP(family="gaussian", subjects="segments", pool=False).fit(runs[:3])
    more = fit.update(runs)
    strength = more._dataset["subject_strength"].values
    np.testing.assert_allclose(strength[:3], fit._dataset["subject_strength"])
    assert np.isfinite(strength[3]).all()
    assert set(more.changes.edges["subject"].astype(str)) == {"3"}
    forbid_tuning(monkeypatch)
    assert more.update(runs).changes.edges.empty


@pytest.mark.slow
def test_a_fit_from_events_keeps_its_penalties(monkeypatch):
    monkeypatch.setattr(
        "glarp_dask.models.glarp.plain.model.counts_for_event_path",
        lambda _, data: sparse.csr_array(np.asarray(data, float).T),
    )
    events = np.random.default_rng(0).poisson(0.03, (4000, 4))
    events[1:, 1] += events[:-1, 0]
    fit = gd.GLARP(family="poisson", link="additive", pool=False).fit(events[:3000])
    forbid_tuning(monkeypatch)
    longer = fit.update(events)
    assert longer._dataset.attrs["from_events"]
    np.testing.assert_allclose(longer.penalty, fit.penalty * np.sqrt(2999 / 3999))
    assert longer.coef[0, 1, 0] == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_states_that_swap_their_numbers_change_no_edge():
    fit = gd.LDS(n_states=3, penalty=15.0).fit(measurements())
    order = {name: [2, 0, 1] for name in ("state", "target", "source")}
    labels = {name: fit._dataset[name].values for name in order}
    swapped = replace(fit, _dataset=fit._dataset.isel(order).assign_coords(labels))
    assert not swapped.edges()[["source", "target"]].equals(fit.edges()[["source", "target"]])
    assert changed_edges(Earlier(fit, fit._dataset.indexes["series"], 240), swapped)[0].empty


@pytest.mark.slow
def test_a_fit_on_held_maps_keeps_them():
    data = measurements()
    maps = gd.LDS(n_states=2).fit(measurements(seed=2))
    fit = maps.transform(data[:200])
    longer = fit.update(data)
    np.testing.assert_allclose(longer.loadings, maps.loadings)
    np.testing.assert_allclose(longer.transition, maps.transform(data).transition, atol=0.02)
