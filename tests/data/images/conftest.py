import pytest


@pytest.fixture
def make_large(monkeypatch):
    """After a call, even small scans are lazy and come in several blocks and batches."""

    def shrink_limits():
        monkeypatch.setattr("glarp_dask.engine.blocks._BLOCK_CELLS", 1500)
        monkeypatch.setattr("glarp_dask.data.readers.images.read._LARGEST_IN_MEMORY", 0)
        monkeypatch.setattr("glarp_dask.data.readers.images.nifti._BATCH_CELLS", 700)
        monkeypatch.setattr("glarp_dask.data.readers.images.cifti._WINDOW_CELLS", 200)

    return shrink_limits
