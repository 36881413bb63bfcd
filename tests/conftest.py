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
    from glarp_dask.engine.clusters.connect import local_cluster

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


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    """A bucket on a mock of S3 that listens on loopback."""
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    (tmp_path / "empty").touch()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": str(tmp_path / "empty"),
        "SHARED_CREDENTIALS_FILE": str(tmp_path / "empty"),
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3fs.S3FileSystem.clear_instance_cache()
    system = s3fs.S3FileSystem(use_listings_cache=False)
    system.mkdir("bucket")
    yield system
    system.rm("bucket", recursive=True)  # every server of this process has the same buckets
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()
