"""The header of a CIFTI-2 file. nibabel takes longer to build its objects than the values take to read."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array

_EXTENSION_CODE = 32


class CiftiImage:
    """`dataobj` is nibabel's view of the values, and `axes` holds the XML that describes each dimension."""

    def __init__(self, path: Path) -> None:
        from nibabel import Nifti2Header
        from nibabel.arrayproxy import ArrayProxy

        with path.open("rb") as file:
            # nibabel's checks complain of the voxel sizes, which CIFTI does not use.
            header = Nifti2Header.from_fileobj(file, check=False)
        texts = [extension.content for extension in header.extensions if extension.code == _EXTENSION_CODE]
        if not texts:
            raise ValueError("its CIFTI header is missing")
        root = ElementTree.fromstring(texts[0].rstrip(b"\0"))
        if root.get("Version", "2").startswith("1"):
            raise InputError(
                f"{path} is CIFTI-1. Convert it with `wb_command -file-convert -cifti-version-convert`."
            )
        self.axes = {
            int(dimension): axis
            for axis in root.iter("MatrixIndicesMap")
            for dimension in axis.attrib["AppliesToMatrixDimension"].split(",")
        }
        self.shape = header.get_data_shape()[4:]
        header.set_data_shape(self.shape)
        self.dataobj = ArrayProxy(str(path), header)

    def kind(self, dimension: int) -> str | None:
        """SERIES, BRAIN_MODELS, PARCELS, SCALARS or LABELS; None unless the file is a matrix."""
        stated = self.axes[dimension].attrib["IndicesMapToDataType"]
        return stated.removeprefix("CIFTI_INDEX_TYPE_") if len(self.shape) == 2 else None

    def seconds_per_row(self) -> float | None:
        clock = self.axes[0]
        step = float(clock.get("SeriesStep", 0)) * 10.0 ** int(clock.get("SeriesExponent", 0))
        return step if 0 < step < np.inf and clock.get("SeriesUnit", "").upper() == "SECOND" else None

    def label_names(self) -> dict[int, str]:
        return {int(label.attrib["Key"]): (label.text or "").strip() for label in self.axes[0].iter("Label")}


def integers(text: str | None) -> Array:
    return np.array((text or "").split(), np.int64)
