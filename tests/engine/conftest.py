import pytest
import yaml

import glarp_dask as gd
from glarp_dask.data.store.datasets import write_data


@pytest.fixture
def counts(tmp_path, monkeypatch):
    """A store of counts, in a test that runs in its own folder."""
    monkeypatch.chdir(tmp_path)
    write_data(gd.simulate("glarp", n_series=24, n_steps=300).data, "counts.zarr")
    return "counts.zarr"


@pytest.fixture
def fit_counts(glarp, counts):
    """`glarp fit` of those counts into fit.zarr, with further arguments."""
    return lambda *words: glarp("fit", "glarp", counts, "-o", "fit.zarr", "--family", "poisson", *words)


@pytest.fixture
def cluster_file(tmp_path):
    def write(kind, **entries):
        path = tmp_path / "cluster.yaml"
        path.write_text(yaml.safe_dump({"format_version": 1, "kind": kind} | entries, sort_keys=False))
        return str(path)

    return write
