"""The fit by runs, and new subjects on held maps."""

import warnings

import dask
import nibabel
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.cli.main import run
from glarp_dask.data.series import as_series
from glarp_dask.engine.checkpoints import checkpoints_in
from glarp_dask.engine.runs import lazy_runs
from glarp_dask.models.lds.cohort import runs as cohort_runs
from glarp_dask.models.lds.cohort.runs import better_cut_by_runs

SIDE, SIZE = 5, 3
FIXED = {"n_states": SIZE, "penalty": 4.0, "ridge": 0.5, "smoothness": 0.0, "sparsity": 0.0}
VOXELS = np.column_stack(np.unravel_index(np.arange(SIDE**3), (SIDE,) * 3))
MAPS = np.exp(-((VOXELS[:, None] - np.array([[0, 0, 0], [4, 4, 0], [2, 2, 4]])) ** 2).sum(axis=2) / 4) * [
    3,
    2.5,
    2,
]


def draw_run(seed, n_frames=80, maps=MAPS):
    """Run `seed` has the weight 0.1 · (seed % 5) from state 0 to state 1."""
    rng, transition = np.random.default_rng(seed), 0.5 * np.eye(SIZE)
    transition[1, 0] = 0.1 * (seed % 5)
    states = rng.standard_normal((n_frames, SIZE))
    for step in range(1, n_frames):
        states[step] += transition @ states[step - 1]
    return 100 + seed + states @ maps.T + 0.7 * rng.standard_normal((n_frames, len(maps)))


def cohort(seeds=range(6), **options):
    data = as_series([draw_run(seed, **options) for seed in seeds])
    data = data.assign_coords({axis: ("series", VOXELS[:, number]) for number, axis in enumerate("ijk")})
    return data.assign_attrs(geometry={"kind": "volume", "shape": [SIDE] * 3, "affine": np.eye(4).tolist()})


def fit_by(cut, data, **options):
    with dask.config.set({"glarp.lds-cut": cut}):
        return gd.LDS(**FIXED | options).fit(data)


def counted(data, reads, fail_at=None):
    """The same data as runs on disk would be, noting each reading."""

    def reader(values):
        def read():
            reads.append(1)
            if len(reads) == fail_at:
                raise KeyboardInterrupt
            return values.astype(np.float32)

        return read

    parts = np.split(data.values, 6)
    return data.copy(data=lazy_runs([reader(part) for part in parts], [80] * 6, data.shape[1], "six runs"))


@pytest.fixture(autouse=True)
def two_runs_in_a_task(monkeypatch):
    monkeypatch.setattr(cohort_runs, "_CELLS_IN_TASK", 2 * 80 * 2000)


@pytest.fixture(scope="module")
def group():
    return gd.LDS(subjects="segments", **FIXED).fit(cohort())


def with_gaps(data):
    data = data.copy(deep=True)
    data[10:14], data[80:160, :7], data[200, 50:60], data[:, 20] = np.nan, np.nan, np.nan, 3.0
    return data


@pytest.mark.filterwarnings("ignore:These series are constant")
@pytest.mark.parametrize(
    "change, options",
    [
        (lambda data: data, {"subjects": "segments"}),
        (with_gaps, {"subjects": list("abcabc")}),
        (lambda data: data, {}),
        pytest.param(
            with_gaps, {"smoothness": 0.05, "sparsity": 3.0, "subjects": "segments"}, marks=pytest.mark.slow
        ),
        pytest.param(lambda data: data, {"same_step": True, "subjects": "segments"}, marks=pytest.mark.slow),
    ],
)
def test_the_fit_by_runs_agrees_with_the_fit_by_series(change, options):
    data = change(cohort())
    by_runs, by_series = (fit_by(cut, data, tol=1e-9, **options) for cut in ("runs", "series"))
    assert by_runs.status.equals(by_series.status)
    for name in ("loadings", "noise_variance", "transition", "states", "forecast_innovation", "baseline"):
        xr.testing.assert_allclose(by_runs._dataset[name], by_series._dataset[name], rtol=0, atol=0.01)
    assert by_runs.log_likelihood == pytest.approx(by_series.log_likelihood, abs=0.5)
    assert float(by_runs.objective_trace[-1]) == pytest.approx(float(by_series.objective_trace[-1]), abs=0.5)
    assert (np.diff(by_runs.objective_trace[:-1]) <= 1e-6).all()
    xr.testing.assert_allclose(by_runs.forecast(2), by_series.forecast(2), rtol=0, atol=0.02)


def test_autocorrelated_noise_is_found_by_runs_too():
    data = cohort()
    data += np.random.default_rng(0).standard_normal(data.shape).cumsum(axis=0) % 3
    data = data.rolling(time=3, min_periods=1).mean(keep_attrs=True)
    by_runs, by_series = (fit_by(cut, data)._dataset for cut in ("runs", "series"))
    assert by_series["noise_memory"].mean() > 0.3
    xr.testing.assert_allclose(by_runs["noise_memory"], by_series["noise_memory"], atol=0.02)
    xr.testing.assert_allclose(by_runs["last_residual"], by_series["last_residual"], atol=0.02)


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(2, 4), st.integers(30, 200), st.integers(20, 125))
def test_results_depend_on_neither_threads_nor_chunks(threads, frames, series):
    options = {"subjects": "segments", "max_passes": 6, "tol": 0.0, "max_iter": 4}
    with dask.config.set(num_workers=1):
        plain = fit_by("runs", cohort(), **options)
    with dask.config.set(num_workers=threads):
        chunked = fit_by("runs", cohort().chunk(time=frames, series=series), **options)
    xr.testing.assert_equal(plain._dataset, chunked._dataset)


@pytest.mark.slow
def test_a_tuned_fit_on_a_cluster_equals_one_on_threads():
    from distributed import Client

    options = dict.fromkeys(("n_states", "penalty", "ridge", "smoothness", "sparsity"), "auto")
    plain = fit_by("runs", cohort(range(12)), subjects="segments", **options)
    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None):
        spread = fit_by("runs", cohort(range(12)), subjects="segments", **options)
    xr.testing.assert_equal(plain._dataset, spread._dataset)
    assert np.abs(np.corrcoef(plain.loadings.T, MAPS.T)[:SIZE, SIZE:]).max(axis=0).min() > 0.98


def test_runs_on_disk_are_read_six_times_at_most_and_the_limit_is_told():
    reads = []
    with pytest.warns(gd.DataWarning, match="EM stopped at 6 readings.*max_passes"):
        fit = fit_by("runs", counted(cohort(), reads), tol=1e-14)
    assert len(reads) == 6 * 6
    assert set(fit.status.values) == {"iteration cap"}


@pytest.mark.parametrize("fail_at", [20, 35])
def test_an_interrupted_fit_goes_on_where_it_was(tmp_path, monkeypatch, fail_at):
    monkeypatch.setattr("glarp_dask.models.core.model.fingerprint", lambda data: "same")
    options, reads = {"subjects": "segments", "tol": 0.0, "max_iter": 3}, []
    whole = fit_by("runs", counted(cohort(), []), **options)
    with dask.config.set({"glarp.checkpoint-seconds": 0, "num_workers": 1}), checkpoints_in(tmp_path):
        with pytest.raises(KeyboardInterrupt):
            fit_by("runs", counted(cohort(), [], fail_at), **options)
        resumed = fit_by("runs", counted(cohort(), reads), **options)
    assert len(reads) == {20: 18, 35: 2}[fail_at]
    xr.testing.assert_equal(whole._dataset, resumed._dataset)


def test_a_subject_without_frames_is_named_and_harms_nobody():
    data = cohort()
    data[160:240] = np.nan
    with pytest.warns(gd.DataWarning, match="no observed frame, and so no edges: '?2"):
        fit = fit_by("runs", data, subjects="segments")
    assert not fit.transition[2].any()
    others = fit_by("runs", cohort([0, 1, 3, 4, 5]), subjects="segments")
    np.testing.assert_allclose(fit.loadings, others.loadings, atol=0.03)


def test_only_many_large_runs_are_cut_by_runs():
    def lazy(n_runs, n_frames, n_series):
        values = lazy_runs([list] * n_runs, [n_frames] * n_runs, n_series, "never read")
        segments = ("time", np.repeat(np.arange(n_runs), n_frames))
        return xr.DataArray(values, {"segment": segments}, ("time", "series"))

    assert better_cut_by_runs(lazy(25, 200, 8000))
    assert not better_cut_by_runs(lazy(4, 1200, 91_282))
    assert not better_cut_by_runs(lazy(25, 200, 100))
    assert not better_cut_by_runs(lazy(25, 200, 8000).chunk(time=-1, series=100))


def test_transform_of_the_training_runs_gives_their_graphs_back(group):
    again = group.transform(cohort())
    xr.testing.assert_equal(again.loadings, group.loadings)
    xr.testing.assert_allclose(again.transition, group.transition, rtol=0, atol=0.01)
    xr.testing.assert_allclose(again.states, group.states, rtol=0, atol=0.05)


def test_adding_a_subject_changes_nobody_else(group):
    few, more = group.transform(cohort([7, 8])), group.transform(cohort([7, 8, 9]))
    for name in ("transition", "subject_maps"):
        np.testing.assert_array_equal(getattr(few, name), getattr(more, name)[:2])
    np.testing.assert_array_equal(few.states, more.states[:160])


def test_own_maps_are_those_of_dual_regression(group):
    data = cohort([7], n_frames=300, maps=np.roll(MAPS, 1, axis=0))
    values, spread = data.values - data.values.mean(axis=0), np.sqrt(group.noise_variance.values)
    courses = np.linalg.lstsq(group.loadings.values / spread[:, None], (values / spread).T)[0]
    expected = np.linalg.lstsq(courses.T, values)[0].T
    np.testing.assert_allclose(group.transform(data).subject_maps[0], expected, atol=1e-8)
    xr.testing.assert_equal(group.subject_maps, group.transform(cohort()).subject_maps)


def test_subjects_are_recognised_by_their_own_maps():
    own = MAPS * (1 + 0.2 * np.random.default_rng(0).standard_normal((6, *MAPS.shape)))
    first, second = ([draw_run(5 * (6 * visit + k), maps=own[k]) for k in range(6)] for visit in (0, 1))
    fit = gd.LDS(subjects="segments", **FIXED).fit(first)
    matching = gd.compare(fit, retest=fit.transform(second)).matching
    assert list(matching["nearest"]) == list(matching["retest"])


def write_image(path, maps):
    nibabel.Nifti1Image(maps.reshape(SIDE, SIDE, SIDE, -1).astype(np.float32), np.eye(4)).to_filename(path)
    return path


def test_a_template_gives_the_same_graph_whatever_the_scale_of_its_maps(tmp_path):
    data, scales = cohort([4], n_frames=1500), np.array([1e-2, 1, 50])
    plain, scaled = (
        gd.LDS(maps=write_image(tmp_path / f"{name}.nii", maps)).fit(data)
        for name, maps in (("plain", MAPS), ("scaled", MAPS * scales))
    )
    np.testing.assert_allclose(plain.transition, [[0.5, 0, 0], [0.4, 0.5, 0], [0, 0, 0.5]], atol=0.07)
    np.testing.assert_allclose(scaled.transition * scales[:, None] / scales, plain.transition, atol=1e-4)
    np.testing.assert_allclose(scaled.loadings, MAPS * scales, rtol=1e-6)
    np.testing.assert_allclose(plain.noise_variance.mean(), 0.49, rtol=0.05)


@pytest.mark.parametrize(
    "maps, message",
    [(MAPS * [1, 0, 1], "Map 2 of .* is zero"), (MAPS[:, [0, 1, 1]], "mixtures of the others")],
)
def test_a_template_whose_states_cannot_be_told_apart_is_refused(tmp_path, maps, message):
    with pytest.raises(gd.InputError, match=message):
        gd.LDS(maps=write_image(tmp_path / "template.nii", maps)).fit(cohort([0]))


@pytest.mark.slow
def test_the_command_transforms_scans_on_a_fit_and_on_an_atlas(tmp_path):
    scans = [str(write_image(tmp_path / f"sub-{seed}_bold.nii", draw_run(seed).T)) for seed in range(4)]
    atlas = write_image(tmp_path / "atlas.nii", (1 + MAPS.argmax(axis=1)) * (MAPS.max(axis=1) > 0.5))
    fitted, new, regions = (str(tmp_path / f"{name}.zarr") for name in ("fit", "new", "regions"))
    with warnings.catch_warnings(action="ignore"):
        gd.LDS(subjects="subject", **FIXED).fit(gd.read(scans[:2])).save(fitted)
    assert run(["transform", fitted, *scans[2:], "-o", new]) == 0
    assert run(["transform", str(atlas), *scans, "--subjects", "subject", "-o", regions]) == 0
    assert list(gd.load(new).subject_maps["subject"].values) == ["2", "3"]
    xr.testing.assert_equal(gd.load(new).loadings, gd.load(fitted).loadings)
    assert gd.load(regions).subject_maps.shape == (4, SIDE**3, SIZE)
