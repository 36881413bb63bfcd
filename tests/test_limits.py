import itertools

import dask
import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask._core import limits
from glarp_dask._core.errors import InputError
from glarp_dask._core.yaml_file import load_yaml
from glarp_dask.models.core.registry import MODELS
from glarp_dask.models.core.simulation import simulator_class
from glarp_dask.models.lds.study.simulator import CohortOptions

LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(30))


@pytest.mark.parametrize(
    ("check", "arguments", "message"),
    [
        (
            limits.require_memory,
            (4e15, "the table", "Ask for less."),
            "The table would need 4 PB.*Ask for less",
        ),
        (limits.check_bins, (315_576_000_000,), "315,576,000,000 time steps.*every"),
        (limits.check_lags, (20_000, 100_000), "2,000,000,000 predictors"),
        (limits.check_horizon, (10**9,), "1,000,000,000 steps"),
        (limits.check_horizon, (0,), "at least 1"),
        (limits.check_yaml, ("#" * 3_000_000, "a.yaml"), "a.yaml holds 3 MB"),
        (limits.check_yaml, ("[" * 5000, "a.yaml"), "nested"),
        (limits.check_yaml, (LAUGHS, "a.yaml"), "expands"),
        (limits.check_yaml, ("&a [*a]", "a.yaml"), "expands"),
    ],
)
def test_a_request_past_a_limit_is_refused_with_its_size(check, arguments, message):
    with pytest.raises(InputError, match=message):
        check(*arguments)


def test_real_use_passes():
    assert limits.require_memory(5e7, "the table", "") is None
    assert limits.check_bins(36_000_000) is None
    assert limits.check_lags(100_000, 50) is None
    assert limits.check_yaml("base: &base {lags: 2}\nfit: {<<: *base}", "a.yaml") is None


def chained(length, link):
    lines = (f"a{i + 1}: &a{i + 1} {link % f'*a{i}'}\n" for i in range(length))
    return "format_version: 1\na0: &a0 {x: 1}\n" + "".join(lines)


@pytest.mark.parametrize("link", ["[%s]", "{<<: %s}"])
def test_chained_aliases(tmp_path, glarp, link):
    (tmp_path / "a.yaml").write_text(chained(900, link))
    status, _, err = glarp("run", tmp_path / "a.yaml")
    assert status == 2 and "once its aliases are expanded" in err
    (tmp_path / "a.yaml").write_text(chained(190, link))
    assert len(load_yaml(tmp_path / "a.yaml")) == 191


@pytest.mark.parametrize("name", [*(name for name, entry in MODELS.items() if entry.simulates), "cohort"])
def test_every_size_of_every_simulator_has_a_limit(tmp_path, glarp, name):
    declared = CohortOptions if name == "cohort" else simulator_class(name)
    sizes = [option for option in declared.model_fields if option.startswith("n_") or "lags" in option]
    sizes += {"burn_in", "lead"} & set(declared.model_fields)
    for option, size in itertools.product(sizes, (10**11, 10**400)):
        status, _, err = glarp(
            "simulate", name, f"--{option.replace('_', '-')}", size, "-o", tmp_path / "a.zarr"
        )
        assert status == 2 and option in err, option
    status, _, err = glarp("simulate", name, "--n-series", 10**9, "-o", tmp_path / "a.zarr")
    assert status == 2 and "would need" in err
    assert not any(tmp_path.iterdir())


def test_an_assumed_network_has_the_same_limit(glarp):
    status, _, err = glarp("plan", "--n-series", 10**11)
    assert status == 2 and "would need" in err


def test_entropy_among_a_million_series_is_refused():
    values = np.broadcast_to(np.arange(100, dtype=np.int8)[:, None], (100, 1_000_000))
    refusal = r"1,000,000 series would take roughly \d+ days on 2 cores; the limit is 30 days"
    with dask.config.set(num_workers=2), pytest.raises(InputError, match=refusal):
        gd.TransferEntropy().fit(values)


@pytest.mark.parametrize("name", ["glarp", "rate", "lds", pytest.param("sparse-gev", marks=pytest.mark.slow)])
def test_a_far_horizon_starts_with_its_cost(monkeypatch, name):
    def stop(text, *values):
        raise KeyboardInterrupt(text % values)

    data, truth = gd.simulate(name, n_series=30, n_steps=50, **({"n_states": 1} if name == "lds" else {}))
    monkeypatch.setattr(limits.log, "warning", stop)
    assert truth.forecast(3, history=data).sizes["time"] == 3
    with pytest.raises(KeyboardInterrupt, match="100,000 steps of 30 series would take roughly"):
        truth.forecast(100_000, history=data)
