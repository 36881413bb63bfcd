"""Tables in any of the usual spellings: text, Excel, JSON Lines and Parquet."""

from glarp_dask.data.readers.tables.frames import read_frame

__all__ = ["read_frame"]
