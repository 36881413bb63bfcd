import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from benchmarks.networks import count_tables, finance_auc, held_out_deviance, netsim_auc
from glarp_dask.data.series import as_series
from glarp_dask.evaluate.scores import edge_auc

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


@pytest.mark.parametrize(("depth", "found"), [(0, ()), (0.5, ("week",))])
def test_a_shared_rhythm_is_found_only_where_there_is_one(depth, found):
    days = pd.date_range("2020-01-01", periods=1200)
    rate = np.exp(1 + depth * np.sin(2 * np.pi * days.day_of_week.to_numpy() / 7))
    data = pd.DataFrame(np.random.default_rng(0).poisson(rate[:, None], (1200, 6)), days)
    fit = gd.GLARP(family="poisson").fit(data)
    assert fit.model.seasonal == found
    assert np.abs(fit.coef).max() < 0.1
    assert gd.GLARP(family="poisson", penalty=0.1).fit(data).input_coef.size == 0


def test_replies_are_found_in_an_event_log_with_uneven_rates(tmp_path):
    rng = np.random.default_rng(0)
    own = [rng.uniform(0, 10 * 86_400, count) for count in (100, 200, 400, 800, 1600, 150)]
    truth = np.zeros((6, 6))
    times = list(own)
    for source, target in [(0, 1), (5, 2), (3, 0)]:
        answered = own[source][rng.random(len(own[source])) < 0.3]
        times[target] = np.r_[times[target], answered + rng.exponential(600, len(answered))]
        truth[target, source] = 1
    log = pd.concat(
        pd.DataFrame({"at": pd.to_datetime(at.round(), unit="s"), "who": f"u{who}"})
        for who, at in enumerate(times)
    )
    log.to_csv(tmp_path / "log.csv", index=False)
    fit = gd.GLARP(family="poisson").fit(gd.read(tmp_path / "log.csv", time="at", series="who", every="2min"))
    assert (fit.model.kernels, fit.model.activity, fit.model.bounds) == ("exponential", True, (0, None))
    assert edge_auc(fit.scores().sortby(["target", "source"]).values, truth) > 0.9


@pytest.mark.parametrize(("n_cells", "activity"), [(10, False), (30, True)])
def test_the_total_of_a_few_series_is_no_automatic_input(n_cells, activity):
    spikes = as_series(np.random.default_rng(0).poisson(0.02, (300, n_cells))).assign_attrs(events=True)
    assert gd.GLARP(family="poisson", penalty=0.1).fit(spikes).model.activity is activity


@pytest.mark.slow
def test_real_spikes_get_no_weights_that_cancel(real_data):
    spikes = gd.read(real_data / "hippocampus_spikes/spikes.csv", every="10ms", top=10)[:60_000]
    summed = gd.GLARP(family="poisson").fit(spikes).coef.sum("lag").sel(target="27")
    assert summed.median() > -5


def test_scores_rank_pairs_that_the_lasso_left_out():
    data, truth = gd.simulate("glarp", n_series=15, n_steps=1500)
    fit = gd.GLARP(family="poisson", penalty=10).fit(data)
    assert fit.edges().empty
    assert edge_auc(fit.scores(), truth.coef) > 0.95


@pytest.mark.parametrize(("name", "lasso_var"), [("chickenpox", 21.4), ("tweets", 6.78)])
@pytest.mark.slow
def test_counts_are_forecast_better_than_by_a_lasso_var(real_data, name, lasso_var):
    data, lags = count_tables(real_data)[name]
    assert held_out_deviance(gd.GLARP(family="poisson", lags=lags), data) < lasso_var


def test_known_graphs_are_recovered(real_data):
    assert finance_auc(real_data) >= 0.99
    assert netsim_auc(real_data) >= 0.95
