import io
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.evaluate.compare import compare
from glarp_dask.evaluate.distances import amari_error, correlation_distance, inner_products, operator

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


@pytest.fixture(scope="module")
def visits():
    """Fits to the two halves of three scans."""
    scans = [gd.simulate("lds", n_series=343, n_steps=400, n_states=3, seed=seed).data for seed in range(3)]
    model = gd.LDS(n_states=3, smoothness=0)
    return [model.fit(scan[:200]) for scan in scans], [model.fit(scan[200:]) for scan in scans]


def test_distances_ignore_the_order_scale_and_sign_of_columns():
    one, other = np.random.default_rng(0).standard_normal((2, 5, 5))
    shuffled = one[:, ::-1] * [2, -1, 0.1, 5, -3]
    assert correlation_distance(one, shuffled) == pytest.approx(0, abs=1e-12)
    assert amari_error(one, shuffled) == pytest.approx(0, abs=1e-9)
    assert correlation_distance(one, other) > 0.1


def test_the_signed_distance_is_equation_18():
    one, other = np.random.default_rng(0).standard_normal((2, 4, 4))
    correlations = np.corrcoef(one.T, other.T)[:4, 4:]
    best = max(np.trace(correlations[list(order)]) for order in permutations(range(4)))
    assert correlation_distance(one, other, signed=True) == pytest.approx(np.log(4 / best))
    assert correlation_distance(one[:, :1], -one[:, :1], signed=True) == np.inf


def test_the_signed_distance_can_be_chosen(visits):
    table = compare(visits[0], distance="signed_correlation").distances
    assert (table["signed_correlation"] >= table["correlation"] - 1e-12).all()


def test_known_values():
    assert amari_error(np.eye(2), np.array([[1, 0.5], [0.25, 1]])) == pytest.approx(1.5)
    assert np.isnan(amari_error(np.ones((2, 2)), np.eye(2)))
    assert correlation_distance(np.c_[[1.0, 0, -1]], np.c_[[1.0, -1, 0]]) == pytest.approx(np.log(2))


def test_operators_equal_dense_algebra_in_any_basis():
    rng = np.random.default_rng(1)
    systems = [(rng.standard_normal((20, size)), rng.standard_normal((size, size))) for size in (3, 4)]
    basis = rng.standard_normal((4, 4))
    changed = (systems[1][0] @ basis, np.linalg.solve(basis, systems[1][1] @ basis))
    flat = np.array([(maps @ step @ np.linalg.pinv(maps)).ravel() for maps, step in systems])
    np.testing.assert_allclose(inner_products([operator(*systems[0]), operator(*changed)]), flat @ flat.T)


@pytest.mark.parametrize("distance", [None, "operator", "maps"])
def test_retests_are_matched_and_clustered(visits, distance):
    result = compare(visits[0], retest=visits[1], distance=distance)
    assert (
        list(result.matching["nearest"])
        == list(result.matching["assigned"])
        == [f"retest {n}" for n in range(3)]
    )
    assert list(result.clusters["cluster"]) == [0, 1, 2, 0, 1, 2]
    assert len(result.distances) == 15
    assert "nearest for 3 of 3" in repr(result)


def test_the_subjects_of_a_group_fit_are_compared():
    data = gd.simulate("lds", n_series=343, n_steps=600, n_states=3).data.values
    runs = [data[:200], data[200:400], data[400:] * (-1) ** np.arange(200)[:, None]]
    result = compare({"group": gd.LDS(n_states=3, subjects=list("abc")).fit(runs)}, n_clusters=2)
    assert list(result.matching["nearest"][:2]) == ["group: b", "group: a"]
    assert list(result.clusters["cluster"]) == [0, 0, 1]


def test_networks_are_compared_by_their_weights(visits):
    logs = [gd.simulate("glarp", n_series=8, n_steps=1200, seed=seed).data for seed in range(2)]
    fits = [
        gd.GLARP(family="poisson", penalty=0.02).fit(half)
        for log in logs
        for half in (log[:600], log[600:, ::-1])
    ]
    result = compare(fits)
    assert list(result.matching["nearest"]) == ["fit 1", "fit 0", "fit 3", "fit 2"]
    one, other = (fit.coef.sortby(["target", "source"]).values.ravel() for fit in fits[:2])
    cosine = one @ other / np.linalg.norm(one) / np.linalg.norm(other)
    assert result.distances["operator"][0] == pytest.approx(1 - cosine)
    with pytest.raises(gd.InputError, match="one kind"):
        compare([fits[0], visits[0][0]])


def test_bad_requests_are_refused(visits):
    elsewhere = gd.simulate("lds", n_series=512, n_steps=30, n_states=2).truth
    for fits, options, message in [
        (visits[0][:1], {}, "at least two"),
        (visits[0], {"distance": "fingerprint"}, "not defined"),
        (visits[0], {"n_clusters": 4}, "only 3 fits"),
        ([visits[0][0], elsewhere], {}, "different voxel grids"),
        ([visits[0][0], np.eye(2)], {}, "no graph"),
    ]:
        with pytest.raises(gd.InputError, match=message):
            compare(fits, **options)


def test_the_command(visits, tmp_path, glarp):
    for visit, fits in zip("ab", visits, strict=True):
        for number, fit in enumerate(fits[:2]):
            fit.save(tmp_path / f"{visit}{number}.zarr")
    status, out, err = glarp("compare", tmp_path / "a*.zarr", "--retest", tmp_path / "b*.zarr")
    assert (status, "nearest for 2 of 2" in err) == (0, True)
    assert list(pd.read_csv(io.StringIO(out))["nearest"]) == [str(tmp_path / f"b{n}.zarr") for n in range(2)]
    status, out, _ = glarp("compare", tmp_path / "a0.zarr", tmp_path / "b0.zarr")
    assert out.startswith("first,second,correlation,amari,maps,operator\n")
    assert glarp("compare", tmp_path / "a0.zarr", tmp_path / "absent.zarr")[0] == 2
