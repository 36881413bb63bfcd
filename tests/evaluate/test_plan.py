import io

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.evaluate.plan import Plan

RING = np.roll(np.eye(6), 1, axis=0)


def test_error_and_power_follow_least_squares():
    network = gd.GLARP.from_coefficients(0.15 * RING, family="gaussian", penalty=0.0)
    table = gd.plan(network, steps=(100, 1600), draws=8).table
    assert table["squared_error"].to_numpy() == pytest.approx([36 / 100, 36 / 1600], rel=0.25)
    assert table["relative_error"].to_numpy() == pytest.approx(table["squared_error"] / (6 * 0.15**2))
    assert table["found"][0] < 0.4 < 0.95 < table["found"][1]
    assert (table["log10_bound"] > np.log10(table["squared_error"])).all()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_the_bound_is_given_only_where_its_theorem_applies(family):
    def table(**options):
        network = gd.GLARP.from_coefficients(-0.5 * RING, family=family, penalty="paper", **options)
        return gd.plan(network, steps=200, draws=1).table

    assert table(transform="identity")["log10_bound"].item() > 3
    assert "log10_bound" not in table(transform="log1p")


@pytest.mark.parametrize(
    ("found", "needed"),
    [([0.2, 0.7, 0.9], 800), ([0.9, 1, 1], 100), ([0.9, 0.7, 0.9], 800), ([0, 0.1, 0.7], None)],
)
def test_the_length_needed_is_read_off_the_curve(found, needed):
    assert Plan(pd.DataFrame({"steps": [100, 400, 1600], "found": found}), None, 0.8).steps_needed == needed


def test_a_fitted_network_plans_alike_on_workers(on_workers):
    fit = gd.GLARP(family="poisson", penalty="ebic").fit(gd.simulate("glarp", n_series=6).data)
    with on_workers():
        there = gd.plan(fit, steps=300, draws=2, min_weight=0.1).table
    pd.testing.assert_frame_equal(there, gd.plan(fit, steps=300, draws=2, min_weight=0.1).table)


@pytest.mark.parametrize(
    ("coef", "options", "words"),
    [
        (1.2 * RING, {}, "Unstable"),
        (0.5 * np.eye(3), {}, "nothing to find"),
        (0.2 * RING, {"min_weight": 0.3}, "of size 0.3"),
        (0.2 * RING, {"steps": 5}, "steps"),
    ],
)
def test_hopeless_plans_are_refused(coef, options, words):
    with pytest.raises(gd.InputError, match=words):
        gd.plan(gd.GLARP.from_coefficients(coef, family="gaussian"), **options)


def test_command_line(glarp, tmp_path):
    status, out, err = glarp("plan", "--n-series", 5, "--steps", "100,1500", "--draws", 1)
    assert status == 0
    assert pd.read_csv(io.StringIO(out))["steps"].tolist() == [100, 1500]
    assert "Stable" in err
    gd.GLARP.from_coefficients(-np.ones((2, 2)), family="bernoulli").save(path := tmp_path / "given.zarr")
    assert "forgets its start" in glarp("plan", path, "--stability")[1]
    assert pd.read_csv(io.StringIO(glarp("plan", path, "--stationary")[1]))[
        "probability"
    ].sum() == pytest.approx(1)
    assert glarp("plan", path, "--parents", 2)[0] == 2
