"""Brain images: NIfTI, CIFTI and GIFTI files in, and maps back out."""

from glarp_dask.data.readers.images.read import read_images

__all__ = ["read_images"]
