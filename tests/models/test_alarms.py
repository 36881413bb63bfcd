"""Alarms, against scipy's tails, a plain count of attainable p-values, and planted outbreaks."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glarp_dask as gd
from glarp_dask.families import FAMILIES
from glarp_dask.families.gev import Extreme
from glarp_dask.families.predictive import Conditional
from glarp_dask.models.core.alarms.tails import tail
from glarp_dask.models.core.registry import MODELS
from tests.models.test_contract import sample, usual_fit

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning", "error::RuntimeWarning")

COLUMNS = ["time", "series", "observed", "expected", "p_value", "q_value"]


def steady(means):
    return gd.GLARP.from_coefficients(np.zeros((len(means),) * 2), np.log(means), family="poisson")


def cells(table):
    return set(zip(table["time"], table["series"], strict=True))


def one(family, eta, dispersion):
    return Conditional(FAMILIES[family], np.full((1, 5), eta), np.array(dispersion))


@pytest.mark.parametrize(
    ("forecast", "peer", "values", "side"),
    [
        (one("poisson", np.log(0.1), 1), stats.poisson(0.1), [0, 1, 5, 12, 90], 1),
        (one("poisson", np.log(1e4), 1), stats.poisson(1e4), [9000, 10100, 10650, 11000, 13000], 1),
        (one("poisson", np.log(50), 1), stats.poisson(50), [0, 1, 5, 30, 90], -1),
        (one("negative_binomial", np.log(20), 2), stats.nbinom(2, 2 / 22), [0, 50, 300, 900, 5000], 1),
        (one("binomial", 0, 60), stats.binom(60, 0.5), [0, 40, 55, 59, 60], 1),
        (one("gaussian", 5, 2), stats.norm(5, 2), [0, 9, 18, 30, 70], 1),
        (one("gaussian", 5, 2), stats.norm(5, 2), [9, 0, -8, -20, -60], -1),
        (Extreme(np.zeros((1, 5)), 1, 0.1), stats.genextreme(-0.1), [0, 9, 100, 1e3, 1e5], 1),
    ],
)
def test_tails_are_accurate_far_out(forecast, peer, values, side):
    x = np.array([values], float)
    wanted = peer.sf(x - forecast.discrete) if side > 0 else peer.cdf(x)
    np.testing.assert_allclose(tail(forecast, x, side), wanted, rtol=0.01)


@pytest.mark.parametrize("side", ["high", "low", "both"])
def test_q_values_count_only_attainable_p_values(side):
    means = np.geomspace(0.01, 9, 30)
    data = np.random.default_rng(0).poisson(means, (3, 30))
    data[1, [2, 12, 25]], data[2, [20, 28, 29]] = [2, 3, 10], [5, 0, 0]
    found = steady(means).alarms(data, fdr=0.3, side=side)
    counts = np.arange(60)[:, None]
    tails = {"high": [stats.poisson.sf(counts - 1, means)], "low": [stats.poisson.cdf(counts, means)]}
    tables = np.array(tails.get(side, tails["high"] + tails["low"]))
    p = np.sort(tables[:, data[1:], np.arange(30)].ravel())
    p = p[p <= 0.3]
    ratios = [2 * np.where(tables <= t, tables, 0).max(axis=1).sum() / (p <= t).sum() for t in p]
    q = np.minimum.accumulate(ratios[::-1])[::-1]
    assert len(found) >= 2
    np.testing.assert_allclose(np.sort(found["q_value"]), q[q <= 0.3], rtol=1e-3)


def test_rare_series_cost_no_power():
    means, data = np.r_[5, np.full(200, 0.01)], np.zeros((2, 201))
    data[1, 0] = 13
    found = steady(means).alarms(data)
    assert cells(found) == {(1, 0)}
    assert found["p_value"].item() * 201 > 0.05


def test_measurements_follow_benjamini_and_hochberg():
    data = np.random.default_rng(0).standard_normal((30, 8))
    data[5::6, 2] += 4
    found = gd.GLARP.from_coefficients(np.zeros((8, 8)), family="gaussian").alarms(data)
    q = stats.false_discovery_control(stats.norm.sf(data[1:]).ravel())
    assert list(found) == COLUMNS
    np.testing.assert_allclose(np.sort(found["q_value"]), np.sort(q[q <= 0.05]), rtol=1e-4)


def test_the_false_share_holds():
    rng, means = np.random.default_rng(0), np.geomspace(0.02, 30, 40)
    planted = rng.random((1000, 40)) < 0.02
    found = steady(means).alarms(rng.poisson(means + planted * (2 + 4 * np.sqrt(means))))
    true = planted[found["time"], found["series"]]
    assert 0.02 < 1 - true.mean() < 0.07
    assert true.sum() > 0.5 * planted.sum()


def test_an_outbreak_can_be_followed():
    fit = gd.GLARP.from_coefficients(0.9 * np.eye(3), 1.0, family="poisson", link="additive")
    data = np.full((12, 3), 10)
    data[8:, 1] = 40
    assert cells(fit.alarms(data)) == {(8, 1)}
    assert cells(fit.alarms(data, follow=2)) == {(8, 1), (9, 1), (10, 1)}
    assert list(fit.alarms(data, last=1)) == COLUMNS
    assert fit.alarms(data, last=1, follow=2).empty
    assert cells(fit.alarms(data, last=1, follow=3)) == {(11, 1)}


def test_a_shared_shock_can_be_discounted():
    rng = np.random.default_rng(0)
    shock = rng.standard_normal((200, 1))
    shock[50], shock[90] = 5, -1
    data = 0.8 * shock + 0.6 * rng.standard_normal((200, 30))
    data[90, 7] = 2.5
    fit = gd.GLARP.from_coefficients(np.zeros((30, 30)), family="gaussian")
    plain, local = fit.alarms(data), fit.alarms(data, local=True)
    assert (plain["time"] == 50).sum() > 20
    assert (local["time"] == 50).sum() <= 1
    assert (90, 7) in cells(local) - cells(plain)
    with pytest.raises(gd.InputError, match="at least 20 rows"):
        fit.alarms(data[:10], local=True)


def test_cells_that_cannot_be_tested_are_no_all_clear():
    fit, data = steady([2.0, 2.0]), np.array([[1, 1], [2, 2], [30, np.nan]])
    with pytest.warns(gd.DataWarning, match="no value or no forecast.*'1'"):
        assert fit.alarms(data, last=1).attrs["n_tested"] == 1
    with pytest.raises(gd.InputError, match="none can be tested"):
        fit.alarms(data[:1])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_finds_a_spike(name):
    data = sample(name)
    data.loc[98, "d"] += 40
    for options in ({}, {"last": 2, "side": "both", "local": True, "follow": 1}):
        found = usual_fit(name).alarms(data, **options)
        assert (98, "d") in cells(found)
        assert len(found) <= 5


@pytest.mark.slow
def test_new_rows_are_judged_by_their_own_inputs():
    dose = pd.DataFrame({"dose": np.random.default_rng(1).standard_normal(100)})
    dose.iloc[-1] = 3
    data = sample("glarp") + 5 * dose.to_numpy()
    fit = gd.GLARP(family="gaussian", inputs=dose[:90], folds=1).fit(data[:90])
    assert fit.alarms(data, last=1, inputs=dose).empty
    assert len(fit.alarms(data, last=1, inputs=dose.clip(upper=0))) == 5


def test_command(glarp, tmp_path):
    steady([2.0, 2.0]).save(tmp_path / "fit.zarr")
    np.save(tmp_path / "counts.npy", np.array([[1, 1], [20, 2], [2, 30]]))
    status, out, err = glarp("alarms", tmp_path / "fit.zarr", tmp_path / "counts.npy", "--last", 1)
    assert status == 0
    assert "1 alarm in 2 cells" in err
    assert cells(pd.read_csv(io.StringIO(out))) == {(2, 1)}
