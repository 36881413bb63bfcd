import pytest

from glarp_dask._core import limits
from glarp_dask._core.errors import InputError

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
