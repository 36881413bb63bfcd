"""What a type checker, and so an editor, knows of the public names."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import glarp_dask as gd
from glarp_dask.models.core.model import model_class
from glarp_dask.models.core.registry import MODELS

PROGRAM = """
import glarp_dask as gd

model = gd.GLARP(family="poisson", lags=2, prepare=["fill"], targets=["a"], seasonal="week")
reveal_type(model.set_params(lags=3))
gd.GLARP(family="poisson", lag=2)
gd.GLARP(family="poisson", lags="two")
gd.GLRAP
"""


@pytest.mark.slow
def test_mypy_knows_the_public_names(tmp_path):
    package = Path(gd.__file__).parent
    assert (package / "py.typed").exists()
    lines = [f"reveal_type(gd.{name})" for name in gd.__all__]
    for number, entry in enumerate(MODELS.values()):
        lines += [f"model{number}: gd.{entry.class_name}", f"reveal_type(model{number}.fit([[1]]))"]
    (tmp_path / "program.py").write_text(PROGRAM + "\n".join(lines))
    flags = ["--follow-imports=silent", "--ignore-missing-imports", "--config-file="]
    said = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, "program.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(package.parent)},
        capture_output=True,
        text=True,
    ).stdout
    types = re.findall(r'Revealed type is "(.*)"', said)
    assert len(types) == 1 + len(gd.__all__) + len(MODELS), said
    public = dict(zip(gd.__all__, types[1 : -len(MODELS)], strict=True))
    assert public.pop("HUB_QUANTILES") == "tuple[float, ...]"
    assert all(found.startswith(("def ", "Overload")) for found in public.values()), said
    fits = [re.sub(r"[\w.]*\.", "", found) for found in types[-len(MODELS) :]]
    expected = {name: model_class(name)._result.__name__ for name in MODELS}
    assert dict(zip(MODELS, fits, strict=True)) == expected | {"auto": "AutoFit | AutoGraphFit"}
    errors = re.findall(r"error: .*\[(.*)\]", said)
    assert errors == ["call-arg", "arg-type", "attr-defined"], said
