import io

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.evaluate.folds import BacktestOptions, make_folds

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


@pytest.fixture(scope="module")
def simulation():
    return gd.simulate("glarp", family="gaussian", n_series=6, n_steps=400)


def test_one_step_scores_equal_a_direct_calculation(simulation):
    x, model = simulation.data.values, gd.GLARP(family="gaussian")
    scores = gd.backtest(x, model, season=7).scores.set_index("model")
    errors = {
        "glarp": x[360:] - model.fit(x[:360]).predict(x).predicted_mean.values[360:],
        "last value": x[360:] - x[359:-1],
        "seasonal (7)": x[360:] - x[353:-7],
    }
    for name, error in errors.items():
        assert scores.loc[name, "rmse"] == pytest.approx(np.sqrt((error**2).mean()))
        assert scores.loc[name, "normalised_rmse"] == pytest.approx(
            np.sqrt(((error / x[360:].std(axis=0)) ** 2).mean())
        )
    assert (scores["cells"] == 240).all()


def test_scores_by_horizon_equal_a_direct_calculation(simulation):
    x, model = simulation.data.values, gd.GLARP(family="gaussian")
    scores = gd.backtest(x, model, test=5, horizon=3).scores.set_index(["model", "horizon"])["rmse"]
    fit, origins = model.fit(x[:395]), (395, 396, 397)
    errors = np.array(
        [x[at : at + 3] - fit.forecast(3, history=x[:at]).predicted_mean.values for at in origins]
    )
    np.testing.assert_allclose(scores["glarp"], np.sqrt((errors**2).mean(axis=(0, 2))))
    assert scores["last value", 3] == pytest.approx(np.sqrt(((x[397:] - x[394:397]) ** 2).mean()))


def test_the_sliding_window(simulation):
    folds = make_folds(simulation.data, BacktestOptions(test=10, folds=10, window="sliding"))
    assert [(fold.training, *fold.origins) for fold in folds] == [
        (slice(s, 390 + s), 390 + s) for s in range(10)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        gd.GLARP(family="gaussian", prepare=("fill", "seasonal:4")),
        gd.LDS(n_states=2, max_iter=5),
        gd.ARIMA(order=(1, 0, 0), prepare=("diff",)),
        gd.CopulaGranger(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_test_period_changes_nothing_in_an_earlier_fold(simulation, model, monkeypatch):
    fitted, fit = [], type(model).fit
    monkeypatch.setattr(type(model), "fit", lambda *given: fitted.append(fit(*given)) or fitted[-1])
    changed = simulation.data * np.where(np.arange(400) >= 360, 50, 1)[:, None]
    with dask.config.set(num_workers=1):
        results = [
            gd.backtest(x, model, test=120, folds=3).folds for x in (simulation.data.values, changed.values)
        ]
    assert len(fitted) == 6
    for before, after in zip(fitted[:3], fitted[3:], strict=True):
        xr.testing.assert_equal(before._dataset, after._dataset)
    pd.testing.assert_frame_equal(*(table.query("fold < 3") for table in results))
    assert not results[0].equals(results[1])


@pytest.mark.slow
def test_workers_give_the_same_scores(simulation, on_workers):
    def run():
        return gd.backtest(
            simulation.data,
            [gd.GLARP(family="gaussian", lags=lags) for lags in (1, 2)],
            folds=2,
            horizon=2,
            origins=3,
        )

    with on_workers():
        remote = run()
    pd.testing.assert_frame_equal(remote.scores, run().scores)
    assert list(remote.scores["model"].unique()) == ["glarp 1", "glarp 2", "last value"]


def test_a_model_that_cannot_be_fitted_does_not_stop_the_rest(simulation):
    models = {"counts": gd.GLARP(family="poisson"), "linear": gd.GLARP(family="gaussian")}
    with pytest.warns(gd.DataWarning, match="'counts' is left out"):
        assert list(gd.backtest(simulation.data, models).scores["model"]) == ["linear", "last value"]
    with pytest.raises(gd.InputError, match=r"No model could be scored.*poisson family"):
        gd.backtest(simulation.data, models["counts"])
    with pytest.raises(gd.InputError, match="need 50 test steps, but there are 40"):
        gd.backtest(simulation.data, models, folds=50)


def test_the_command_scores_a_graph_and_stores_everything(glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    glarp("simulate", "glarp", "-o", "x.csv", "--truth", "truth.zarr", "--n-series", 8, "--n-steps", 2000)
    words = (
        "backtest",
        "x.csv",
        "-m",
        "glarp family=poisson bounds=-1,1",
        "-m",
        "rate",
        "--graph",
        "truth.zarr",
    )
    table = pd.read_csv(io.StringIO(glarp(*words)[1]))
    assert table["edge_auc"][0] > 0.95
    assert table["crps"].idxmin() == 0
    assert glarp(*words, "-o", "test.zarr")[0] == 0
    stored = gd.load("test.zarr")
    pd.testing.assert_frame_equal(stored.scores, table[list(stored.scores)])
    assert stored.precision_recall["precision"][0] == 1


def test_a_fit_in_place_of_a_model_is_named_as_such():
    counts = np.random.default_rng(0).poisson(2, (50, 2))
    with pytest.raises(gd.InputError, match="not fits"):
        gd.backtest(counts, gd.EventRate().fit(counts))


def test_a_jump_between_segments_does_not_widen_the_baselines_band(simulation):
    first, second = simulation.data.values[:200], simulation.data.values[200:]
    level, jumping = (
        gd.backtest([first + jump, second], gd.ARIMA(order=(0, 0, 0))).scores.set_index("model")
        for jump in (0, 100)
    )
    assert jumping.loc["last value", "crps"] == pytest.approx(level.loc["last value", "crps"])
