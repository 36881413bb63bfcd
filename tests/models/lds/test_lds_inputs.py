import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import glarp_dask as gd
from benchmarks.task_scans import driven, false_effects
from glarp_dask.engine.blas import one_blas_thread
from glarp_dask.models.lds.graph.subject_weights import state_weights

MODEL = gd.LDS(n_states=2, penalty=2.0, ridge=0, noise_memory=False)
EFFECTS = np.array([[2.0, 0], [0, -1]])


@pytest.fixture(scope="module")
def task():
    return driven(620, 40, EFFECTS)


@pytest.fixture(scope="module")
def fit(task):
    return MODEL.set_params(inputs=task[1]).fit(task[0][:600])


@one_blas_thread()
def dense(stored, values, inputs):
    """The log-likelihood of one centred run and the mean of its states, from their joint normal law."""
    transition, effects, loadings = (stored[n].values for n in ("transition", "input_coef", "loadings"))
    n = len(values)
    spread = np.linalg.inv(np.eye(2 * n) - np.kron(np.eye(n, k=-1), transition[0]))
    pushes = np.vstack([stored["initial_mean"], inputs[1:] @ effects[0].T])
    shocks = np.diag(np.r_[[stored["initial_variance"].item()] * 2, np.ones(2 * n - 2)])
    mean, covariance = spread @ pushes.ravel(), spread @ shocks @ spread.T
    known = np.isfinite(values.ravel())
    seen = linalg.block_diag(*[loadings] * n)[known]
    total = seen @ covariance @ seen.T + np.diag(np.tile(stored["noise_variance"], n)[known])
    errors = values.ravel()[known] - seen @ mean
    states = mean + covariance @ seen.T @ np.linalg.solve(total, errors)
    return stats.multivariate_normal(cov=total).logpdf(errors), states.reshape(n, 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:EM had not converged")
@pytest.mark.parametrize("rotation", ["varimax", "none"])
def test_the_fit_is_the_optimum_of_the_dense_likelihood(rotation):
    values, inputs = driven(70, 5, EFFECTS)
    values[9] = values[20, 1] = np.nan
    fit = MODEL.set_params(inputs=inputs, rotation=rotation, tol=1e-7).fit([values[:30], values[30:]])
    runs = [
        (part - np.nanmean(part, axis=0), own - own[np.isfinite(part).any(axis=1)].mean(axis=0))
        for part, own in zip(np.split(values, [30]), np.split(inputs.to_numpy(), [30]), strict=True)
    ]
    stored = fit._dataset
    likelihoods, states = zip(*(dense(stored, *run) for run in runs), strict=True)
    assert fit.log_likelihood == pytest.approx(sum(likelihoods), abs=1e-8)
    np.testing.assert_allclose(fit.states, np.concatenate(states), atol=1e-8)
    for step in 0.01 * np.r_[np.eye(4), -np.eye(4)].reshape(8, 1, 2, 2):
        moved = stored.assign(input_coef=stored["input_coef"] + step)
        assert sum(dense(moved, *run)[0] for run in runs) < fit.log_likelihood
    for _, stage in fit.objective_trace.groupby("rotated"):
        assert np.diff(stage).max(initial=0) < 1e-8


def test_effects_are_found_and_are_those_of_least_squares(fit, task):
    table, states = fit.input_effects().set_index(["state", "input"]), fit.states.values
    design = sm.add_constant(np.c_[states[:-1], task[1][1:600]])
    for state in (0, 1):
        peer, own = sm.OLS(states[1:, state], design).fit(), table.loc[state].loc[["block", "pulse"]]
        np.testing.assert_allclose(own["effect"], peer.params[3:])
        np.testing.assert_allclose((own["upper"] - own["lower"]) / 3.93, peer.bse[3:], rtol=0.2)
    np.testing.assert_allclose(abs(table["effect"]).sort_values(), [0, 0, 1, 2], atol=0.3)
    assert (table["q_value"] < 1e-6).sum() == 2


def test_the_units_of_inputs_do_not_matter(fit, task):
    other = MODEL.set_params(inputs=task[1] * [1e8, 1e-8] + [5e8, 0]).fit(task[0][:600])
    np.testing.assert_allclose(other.states, fit.states, atol=1e-6)
    np.testing.assert_allclose(other.input_effects()["p_value"], fit.input_effects()["p_value"], atol=1e-6)


def test_forecasts_follow_the_inputs(fit, task, tmp_path):
    values, inputs = task
    stored, later = fit._dataset, inputs[600:603]
    transition, effects = fit.transition.values, stored["input_coef"].values[0]
    state, expected = fit.states.values[-1], []
    for push in (later - inputs[:600].mean()).to_numpy():
        state = transition @ state + effects @ push
        expected.append(values[:600].mean(axis=0) + fit.loadings.values @ state)
    fit.save(tmp_path / "fit.zarr")
    again = gd.load(tmp_path / "fit.zarr")
    for forecast in (
        fit.forecast(3),
        again.forecast(3, inputs=later.to_numpy()),
        again.forecast(3, history=values[:600], inputs=later[["pulse", "block"]]),
    ):
        np.testing.assert_allclose(forecast["predicted_mean"], expected, atol=1e-6)
    np.testing.assert_allclose(again.predict(values)["predicted_mean"][600], expected[0], atol=1e-6)
    moved = fit.forecast(1, inputs=later[:1].add([1, 0]), regions={"first": [0]})["predicted_mean"]
    assert moved.item() - expected[0][0] == pytest.approx(fit.loadings.values[0] @ effects[:, 0])
    pd.testing.assert_frame_equal(again.input_effects(), fit.input_effects())
    with pytest.raises(gd.InputError, match="`inputs` has"):
        fit.forecast(30)


def test_paths_follow_the_inputs(task):
    fit = MODEL.set_params(inputs=task[1], prepare=["diff"]).fit(task[0][:600].cumsum(axis=0))
    low, high = (fit.forecast(2, inputs=[[0, level], [0, 0]])["predicted_mean"] for level in (0, 1))
    push = fit._dataset["input_coef"].values[0, :, 1]
    expected = fit.loadings.values @ (push + fit.transition.values @ push)
    np.testing.assert_allclose((high - low)[1], expected, atol=1e-6)


def test_a_shared_input_is_no_edge():
    values, inputs = driven(1500, 40, np.array([[3.0, 0], [3, 0]]))
    with_it, without = (
        MODEL.set_params(inputs=given, same_step=True).fit(values) for given in (inputs, None)
    )
    assert len(without.edges(fdr=0.01).query("source != target"))
    assert not len(with_it.edges(fdr=0.01).query("source != target"))
    between = [
        abs(state_weights(fit._dataset)["weight"].values[0, 0, [0, 1], [1, 0]]) for fit in (with_it, without)
    ]
    assert between[0].max() < 0.06 < between[1].max()


def test_subjects_are_tested_as_a_sample():
    runs, tables = zip(
        *(driven(100, 40, EFFECTS * size, seed) for seed, size in enumerate([1, 2, 0.5, 1])), strict=True
    )
    fit = MODEL.set_params(inputs=pd.concat(tables, ignore_index=True), subjects="segments").fit(list(runs))
    own = [
        sm.OLS(states[1:, 0], sm.add_constant(np.c_[states[:-1], table[1:]])).fit().params[3]
        for states, table in zip(np.split(fit.states.values, 4), tables, strict=True)
    ]
    found = fit.input_effects().set_index(["state", "input"]).loc[0, "block"]
    assert (found["effect"], found["p_value"]) == pytest.approx(
        (np.mean(own), stats.ttest_1samp(own, 0).pvalue)
    )


@pytest.mark.slow
@pytest.mark.parametrize("subjects", [None, [*"abab"]])
def test_the_fit_by_runs_and_transform_agree_with_the_fit_by_series(task, subjects):
    runs, inputs = np.split(task[0], [100, 300, 450]), task[1]
    model = MODEL.set_params(inputs=inputs, subjects=subjects, tol=1e-9)
    by_series = model.fit(runs)
    with dask.config.set({"glarp.lds-cut": "runs"}):
        by_runs = model.fit(runs)
    again = by_series.transform(runs, subjects, inputs)
    for fit in (by_runs, again):
        for name in ("transition", "input_coef", "input_level"):
            np.testing.assert_allclose(fit._dataset[name], by_series._dataset[name], atol=0.01)
    assert "subject_maps" in again._dataset
    with pytest.raises(gd.InputError, match="for the new ones"):
        by_series.transform(runs)


def test_awkward_inputs(task):
    values, inputs = task
    awkward = inputs.assign(flat=0.1, twin=2 * inputs["pulse"])
    awkward.loc[5, "block"] = np.nan
    with pytest.warns(gd.DataWarning) as caught:
        fit = MODEL.set_params(inputs=awkward).fit(values)
    assert "lacks values at 1 of" in str(caught[0].message) and "'flat' never" in str(caught[1].message)
    assert set(fit.input_effects().dropna()["input"]) == {"block"}
    assert np.isnan(fit.predict(values)["predicted_mean"][4:7, 0]).values.tolist() == [False, True, False]
    with pytest.raises(gd.InputError, match="has 10 rows"):
        MODEL.set_params(inputs=inputs[:10]).fit(values)
    with pytest.raises(gd.InputError, match="has no inputs"):
        MODEL.fit(values).input_effects()


@pytest.mark.slow
def test_events_from_the_command_line(tmp_path, glarp):
    from glarp_dask.data.regressors import regressors_of

    events, scan, result = (tmp_path / name for name in ("events.tsv", "regions.csv", "fit.zarr"))
    pd.DataFrame({"onset": range(10, 560, 40), "duration": 12, "trial_type": [*"ab"] * 7}).to_csv(
        events, sep="\t", index=False
    )
    values = pd.DataFrame(driven(300, 8, 0 * EFFECTS)[0], columns=[*"stuvwxyz"])
    values.to_csv(scan, index=False)
    response = regressors_of(gd.read(scan, tr=2, events=events))["a"]
    values.add(np.outer(response, [6] * 4 + [0] * 4)).to_csv(scan, index=False)
    assert glarp("fit", "lds", scan, "--tr", 2, "--events", events, "--n-states", 2, "-o", result)[0] == 0
    assert glarp("export", result, "-o", tmp_path / "out")[0] == 0
    best = pd.read_csv(tmp_path / "out/input_effects.csv").iloc[0]
    assert best["input"] == "a" and best["q_value"] < 1e-6
    assert glarp("report", result, "-o", tmp_path / "fit.html", "--refit-halves")[0] == 0
    assert 'alt="input effects"' in (tmp_path / "fit.html").read_text()
    assert "Give those of the new runs" in glarp("transform", result, scan, "-o", tmp_path / "new.zarr")[2]
    assert glarp("transform", result, scan, "--events", events, "-o", tmp_path / "new.zarr")[0] == 0
    assert glarp("edges", tmp_path / "new.zarr", "--effects")[1].splitlines()[1].startswith("a,")
    fit = gd.load(result)
    with pytest.warns(gd.DataWarning, match="coming events"):
        resting = fit.forecast(1)["predicted_mean"]
    assert (fit.forecast(1, inputs={"a": [1], "b": [0]})["predicted_mean"] > resting)[0, :4].all()
    with pytest.raises(gd.InputError, match="Read them with 'events'"):
        fit.predict(values)


@pytest.mark.slow
def test_inputs_without_an_effect_rarely_pass():
    assert 0.01 < false_effects(n_series=4, draws=50) < 0.09


@pytest.mark.slow
def test_a_backtest_gains_from_inputs(task):
    models = {"driven": MODEL.set_params(inputs=task[1]), "plain": MODEL}
    scores = gd.backtest(task[0], models, horizon=2).scores.query("horizon == 2").set_index("model")
    assert scores.loc["driven", "rmse"] < 0.9 * scores.loc["plain", "rmse"]
