import io
import logging
import sys

import numba
import pytest

from glarp_dask._core import jit


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("module", "notices"), [("glarp_dask.solvers", 1), ("other", 0), (None, 0)])
def test_only_our_own_compiling_is_announced_and_only_once(module, notices, monkeypatch, caplog):
    def double(value):
        return 2 * value

    double.__module__ = module
    monkeypatch.setattr(sys, "__stderr__", Terminal())
    monkeypatch.setattr(jit._Notice, "given", False)
    with caplog.at_level(logging.INFO, "glarp_dask"):
        compiled = numba.njit(double)
        assert (compiled(1), compiled(1.5)) == (2, 3)
    assert caplog.text.count("Compiling") == notices
