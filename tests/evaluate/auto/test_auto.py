"""`Auto` as a user meets it. What every model promises is in the contract's tests."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.data.series import as_series
from glarp_dask.evaluate import scores
from glarp_dask.evaluate.auto import model as auto_model
from glarp_dask.evaluate.auto import survey as auto_survey
from glarp_dask.evaluate.auto.candidates import forecast_candidates
from glarp_dask.evaluate.auto.survey import survey
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning", "error::RuntimeWarning")
slow = pytest.mark.slow

PIPELINE = """
format_version: 1
output: results
steps:
  cases: {read: cases.csv}
  chosen: {fit: cases, model: auto, options: {horizon: 2}}
  next: {forecast: chosen, options: {horizon: 2}}
"""


def epidemics(n_steps=260, n_series=12):
    """Weekly counts with a yearly season, and their true one-step means."""
    rng, size = np.random.default_rng(0), np.geomspace(0.3, 20, n_series)
    counts, means = np.zeros((2, n_steps, n_series))
    for step in range(n_steps):
        means[step] = size * np.exp(np.cos(2 * np.pi * step / 52.18)) + 0.5 * counts[step - 1]
        counts[step] = rng.poisson(rng.gamma(8, means[step] / 8))
    return as_series(pd.DataFrame(counts, pd.date_range("2018", periods=n_steps, freq="7D"))), means


@pytest.fixture(scope="module")
def fit():
    return gd.Auto().fit(epidemics()[0][:208])


@slow
def test_counts_are_forecast_nearly_as_well_as_by_the_truth(fit):
    data, means = epidemics()
    forecast, observed = fit._predictive(data)[0].last(52), data.values[-52:]
    truth = Conditional(FAMILIES["negative_binomial"], np.log(means[-52:]), np.array(8.0))
    assert forecast.discrete
    assert scores.crps(forecast, observed) < 1.05 * scores.crps(truth, observed)
    assert scores.log_score(forecast, observed) < 1.02 * scores.log_score(truth, observed)
    assert 0.86 < scores.coverage(forecast, observed) < 0.94


@slow
def test_a_forecast_from_a_history_is_the_prediction_of_its_next_row(fit):
    data, band = epidemics()[0], (0.05, 0.95)
    predicted = fit.predict(data, band)
    for stop, history in ((208, None), (240, data[:240])):
        xr.testing.assert_allclose(fit.forecast(1, band, history), predicted.isel(time=[stop]))


@slow
def test_the_table_and_the_summary_say_what_was_chosen(fit):
    table = fit.candidates.set_index("model")
    assert table["weight"].sum() == pytest.approx(1) and table["crps"].is_monotonic_increasing
    assert table.loc["last value", ["relative_crps", "note"]].tolist() == [1, "baseline"]
    assert table.loc["calibrated average", "relative_crps"] < 0.95
    assert all(words in repr(fit) for words in (table["weight"].idxmax(), "a year", "of the last value's"))


@slow
def test_it_is_stored_reported_and_exported(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    pd.testing.assert_frame_equal(loaded.candidates, fit.candidates)
    assert repr(loaded) == repr(fit)
    xr.testing.assert_allclose(loaded.forecast(30, [0.9]), fit.forecast(30, [0.9]))
    assert {"candidates", "forecasts", "residuals"} <= gd.figures(fit).keys()
    gd.export(loaded, tmp_path / "out")
    assert pd.read_csv(tmp_path / "out/candidates.csv")["model"].equals(fit.candidates["model"])


@slow
def test_workers_give_the_same_fit(fit, on_workers):
    with on_workers():
        other = gd.Auto().fit(epidemics()[0][:208])
    xr.testing.assert_allclose(other.forecast(3, [0.9]), fit.forecast(3, [0.9]))


@slow
def test_random_walks_lose_nothing_to_the_last_value():
    walks = np.random.default_rng(0).normal(size=(600, 8)).cumsum(axis=0)
    crps = gd.backtest(walks, gd.Auto(), test=200, folds=1).scores.set_index("model")["crps"]
    assert crps["auto"] < 1.01 * crps["last value"]


def test_a_candidate_that_fails_is_listed_and_harms_nothing(monkeypatch):
    def fitted(extra):
        def candidates(*given):
            found, baselines = forecast_candidates(*given)
            return {"smoothing": found["smoothing"]} | extra, baselines

        monkeypatch.setattr(auto_model, "forecast_candidates", candidates)
        return gd.Auto(horizon=3).fit(np.random.default_rng(0).normal(size=(30, 2)))

    failing = fitted({"rate": gd.EventRate()})
    row = failing.candidates.set_index("model").loc["rate"]
    assert row["weight"] == 0 and row["note"].startswith("failed: Event rates need whole numbers")
    assert "rate (see `candidates`)" in repr(failing) and "up to 3 steps ahead" in repr(failing)
    xr.testing.assert_allclose(failing.forecast(2, [0.9]), fitted({}).forecast(2, [0.9]))


@pytest.mark.parametrize(
    ("make", "attrs", "kind", "candidate"),
    [
        (lambda rng: rng.poisson(2, (60, 3)), {}, "counts", "event rate"),
        (lambda rng: rng.poisson(2, (60, 3)), {"events": True}, "event log", "network"),
        (lambda rng: rng.integers(0, 2, (60, 3)), {}, "binary values", "network"),
        (lambda rng: rng.normal(1013, 3, (60, 3)).round(), {}, "measurements", "ARIMA"),
        (lambda rng: rng.gamma(2, 1, (60, 3)), {}, "measurements", "smoothing of logs"),
        (lambda rng: rng.gumbel(9, 1, (60, 3)), {"source": {"options": {"agg": "max"}}}, "extremes", "GEV"),
    ],
)
def test_the_candidates_suit_the_kind_of_data(make, attrs, kind, candidate):
    data = as_series(make(np.random.default_rng(0))).assign_attrs(attrs)
    found = survey(data)
    assert found.kind == kind and candidate in forecast_candidates(data, found)[0]


@slow
def test_large_data_are_tried_on_a_sample(monkeypatch):
    monkeypatch.setattr(auto_survey, "_CELLS_TRIED", 1800)
    fit = gd.Auto().fit(np.random.default_rng(0).normal(size=(90, 40)))
    assert "a sample of 30 series × 60 steps" in repr(fit)
    assert fit.forecast(2)["predicted_mean"].notnull().sum() == 80


def test_very_short_data_get_smoothing_and_a_warning():
    with pytest.warns(gd.DataWarning, match="too few to compare models"):
        fit = gd.Auto().fit(np.random.default_rng(0).poisson(20, (6, 4)))
    assert "100% smoothing" in repr(fit)
    assert (abs(fit.forecast(3)["predicted_mean"] - 20) < 10).all()


def test_what_cannot_be_done_gets_a_message():
    with pytest.raises(gd.InputError, match="nothing to fit"):
        gd.Auto().fit(np.ones((40, 2)))
    with pytest.raises(gd.InputError, match="'horizon' is 0"):
        gd.Auto(horizon=0)


@slow
def test_it_runs_in_a_pipeline(glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    epidemics(60, 3)[0].to_pandas().to_csv("cases.csv")
    (tmp_path / "pipeline.yaml").write_text(PIPELINE)
    status, _, error = glarp("run", "pipeline.yaml")
    assert status == 0, error
    assert len(pd.read_csv(next(tmp_path.rglob("*next*.csv")))) == 6
