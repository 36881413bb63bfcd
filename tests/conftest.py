import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=10, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which is not part of the project."""
    folder = os.environ.get("GLARP_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set GLARP_TEST_DATA to the folder of real data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def _shared_cluster():
    from glarp_dask.engine.clusters import local_cluster

    with local_cluster(2) as cluster:
        yield cluster


@pytest.fixture
def on_workers(_shared_cluster):
    """`with on_workers():` runs fits on two worker processes that all tests share."""
    from distributed import Client

    return lambda: Client(_shared_cluster)


@pytest.fixture
def glarp(capsys):
    """Run the command line in this process: `status, out, err = glarp("edges", path)`."""
    from glarp_dask.cli.main import run

    def call(*words):
        capsys.readouterr()
        status = run([str(word) for word in words])
        return status, *capsys.readouterr()

    return call
