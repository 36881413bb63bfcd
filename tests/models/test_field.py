import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import glarp_dask as gd
from benchmarks.classical_calibration import bands, field_calibration
from benchmarks.classical_field import pacific, skill
from glarp_dask.engine import blocks
from glarp_dask.models.core.forecasts import Future
from glarp_dask.solvers.statespace.field_sampler import Evidence, Parameters, draw_states

QUICK = {"n_modes": 2, "chains": 2, "draws": 30, "warm_up": 10}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def small(**options):
    return gd.simulate("field", **{"n_series": 18, "n_steps": 60, "n_modes": 2} | options)


def joint_covariance(transition, innovation, n_steps, lead):
    size = len(transition)
    total = np.linalg.inv(np.eye(n_steps * size) - np.kron(np.eye(n_steps, k=-lead), transition))
    later = np.diag(np.arange(n_steps) >= lead)
    return total @ (np.kron(later, innovation) + np.kron(np.eye(n_steps) - later, np.eye(size))) @ total.T


def test_state_draws_match_dense_conditioning():
    from scipy.linalg import block_diag

    rng = np.random.default_rng(0)
    parameters = Parameters(np.array([[0.5, 0.7], [-0.2, 0.4]]), np.array([[1, 0.3], [0.3, 0.5]]), 0.7)
    patterns = rng.standard_normal((7, 1, 2))
    evidence = Evidence(patterns.mT @ patterns, rng.standard_normal((7, 2)), 0, 0)
    covariance = np.linalg.inv(
        np.linalg.inv(joint_covariance(*parameters[:2], 7, 2)) + block_diag(*evidence.gram) / 0.7
    )

    class Given:
        def __init__(self, shocks):
            self.standard_normal = shocks.reshape

    earlier = np.maximum(np.arange(7) - 2, -1)
    mean, *moved = (
        draw_states(Given(shocks), parameters, evidence, earlier).ravel() for shocks in np.eye(15, 14, -1)
    )
    np.testing.assert_allclose(mean, covariance @ evidence.projected.ravel() / 0.7)
    np.testing.assert_allclose((moved - mean).T @ (moved - mean), covariance, atol=1e-12)


@pytest.mark.slow
def test_the_sampler_is_calibrated():
    assert min(field_calibration(300).values()) > 0.002


def test_forecasts_with_gaps_match_dense_conditioning():
    data, truth = small(n_series=6, n_steps=9, lead=2)
    data[4], data[7, :3] = np.nan, np.nan
    posterior, spread = truth.posterior.isel(chain=0, draw=0), np.kron(np.eye(14), truth.patterns)
    states = joint_covariance(
        posterior["transition"].values, posterior["innovation_covariance"].values, 14, 2
    )
    covariance, seen = spread @ states @ spread.T + 0.25 * np.eye(84), np.flatnonzero(data.notnull().values)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, 54:]).T
    errors = covariance[54:, 54:] - gain @ covariance[seen, 54:]
    ours = truth.forecast(5, [0.8413447461], history=data)
    np.testing.assert_allclose(
        ours["predicted_mean"].values.ravel(), gain @ data.values.ravel()[seen], atol=1e-8
    )
    np.testing.assert_allclose(
        (ours["quantiles"][0] - ours["predicted_mean"]).values.ravel() ** 2, errors.diagonal()
    )

    average = truth.predict_average(data.reindex(time=range(11)), np.arange(6) < 4, [0.8413447461]).isel(
        time=9
    )
    assert average["predicted_mean"] == pytest.approx(ours["predicted_mean"][0, :4].mean().item())
    assert (average["quantiles"][0] - average["predicted_mean"]) ** 2 == pytest.approx(errors[:4, :4].mean())
    paths = truth._paths_ahead(Future(ours.indexes["time"], data, 20_000, 0)).paths
    np.testing.assert_allclose(np.cov(paths.reshape(20_000, -1).T), errors, atol=0.1)


def test_a_prediction_uses_nothing_inside_its_lead():
    data = small(lead=3).data
    fit = gd.FieldModel(lead=3, **QUICK).fit(data[:40])
    one, other = (fit.predict(each)["predicted_mean"] for each in (data, data.where(data["time"] < 50, 9)))
    np.testing.assert_array_equal(one[:53], other[:53])
    assert one[:3].isnull().all() and (one[53] != other[53]).all()
    np.testing.assert_allclose(fit.forecast(3)["predicted_mean"], one[40:43])


@pytest.mark.slow
def test_bands_cover():
    assert 0.87 < bands(gd.FieldModel(n_modes=3, chains=1, draws=100), "field", 3)["predict"] < 0.93


@settings(max_examples=4)
@given(st.permutations(range(18)), st.integers(1, 9))
def test_order_chunks_blocks_and_units_do_not_matter(order, width):
    data, model = small().data, gd.FieldModel(**QUICK)
    data[5, 3] = np.nan
    expected = model.fit(data).forecast(2, (0.9,)).isel(series=list(order))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_BLOCK_CELLS", 60 * width)
        found = model.fit((1e4 * data[:, list(order)] + 273).chunk(time=11, series=4)).forecast(2, (0.9,))
    xr.testing.assert_allclose((found - 273) / 1e4, expected, atol=1e-6)


def test_workers_do_not_matter(on_workers):
    data, model = small().data, gd.FieldModel(**QUICK)
    with on_workers():
        remote = model.fit(data.chunk(series=5))
    xr.testing.assert_allclose(remote.posterior, model.fit(data).posterior)


def test_idle_cells_are_marked_and_a_fit_is_stored(tmp_path):
    data = small().data
    data[:, 0], data[:, 1] = np.nan, 0.1
    fit = gd.FieldModel(**QUICK | {"draws": 200}, prepare="seasonal:4").fit(data)
    assert fit.status.values[:3].tolist() == ["missing", "constant", "converged"]
    assert fit.diagnostics()["effective_draws"].min() > 100
    fit.save(tmp_path / "fit.zarr")
    forecast = gd.load(tmp_path / "fit.zarr").forecast(3, (0.9,))
    xr.testing.assert_allclose(forecast, fit.forecast(3, (0.9,), history=data))
    np.testing.assert_allclose(forecast["quantiles"][0, 0, :2], [np.nan, 0.1])
    average = fit.predict_average(data, data["lon"] < 3)["predicted_mean"]
    np.testing.assert_allclose(
        average, fit.predict(data)["predicted_mean"].where(data["lon"] < 3).mean("series")
    )


def test_chains_that_have_not_mixed_are_reported():
    noise = np.random.default_rng(0).standard_normal((60, 6))
    with pytest.warns(gd.DataWarning, match="not mixed"):
        assert gd.FieldModel(n_modes=5, draws=20, warm_up=0).fit(noise).status[0] == "not mixed"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_modes": 18}, "fewer 'n_modes'"),
        ({"lead": 59}, "pairs of rows"),
        ({"lead": 2, "prepare": "diff"}, "within the lead"),
    ],
)
def test_impossible_models_are_refused(options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.FieldModel(**options).fit(small().data)


@pytest.mark.slow
def test_el_nino_is_forecast_better_than_by_persistence(real_data):
    field = pacific(real_data)
    found = skill(gd.FieldModel(n_modes=10, lead=6).fit(field.sel(time=slice(None, "1996"))), field)
    assert found["correlation"] >= 0.77
    assert found["correlation of persistence"] == pytest.approx(0.44, abs=0.01)
