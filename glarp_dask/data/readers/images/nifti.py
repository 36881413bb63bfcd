"""NIfTI volumes. Time is the slowest axis on disk, so a scan is streamed forward, a few volumes at a time."""

import itertools
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.loading import decoding, load_image
from glarp_dask.data.readers.images.space import ImageScan, Piece, Space, as_float32

TOLERANCE_MM = 0.01
_BATCH_CELLS = 2_000_000
_FRAMES_FOR_MASK = 10
_ALIGNED = 2
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_NOT_TIME = (32, 40, 48)  # hertz, parts per million and radians a second
_MILLIMETRES = {"meter": 1000.0, "mm": 1.0, "micron": 0.001}
_LARGEST_VOXEL_METRES = 0.1


class Volume(Space):
    """A grid of voxels, numbered in C order. The affine is in mm, whatever the `unit` of the file."""

    noun = "voxels"
    maps_noun = "volumes"

    def __init__(
        self,
        shape: Sequence[int],
        affine: Any,
        xform_code: int = _ALIGNED,
        unit: str = "mm",
        oriented: bool = True,
    ) -> None:
        self.shape = tuple(int(size) for size in shape)
        self.affine = np.array(affine, float)
        self.xform_code, self.unit = xform_code, unit
        self.oriented = oriented
        """False if the header has neither sform nor qform, so that the affine's directions are a guess."""
        self.size = math.prod(self.shape)

    @classmethod
    def of_image(cls, image: Any) -> "Volume":
        code = int(image.header["sform_code"] or image.header["qform_code"])
        unit = {1: "meter", 3: "micron"}.get(int(image.header["xyzt_units"]) & 0x07, "mm")
        if unit == "meter" and (width := np.linalg.norm(image.affine[:3, 0])) > _LARGEST_VOXEL_METRES:
            warn(f"{image.get_filename()} claims voxels that are {width:g} metres wide. That is read as mm.")
            unit = "mm"
        affine = scaled_affine(image.affine, _MILLIMETRES[unit])
        return cls((*image.shape, 1, 1)[:3], affine, code or _ALIGNED, unit, bool(code))

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "Volume":
        return cls(
            record["shape"],
            record["affine"],
            record.get("xform_code", _ALIGNED),
            record.get("unit", "mm"),
            record.get("oriented", True),
        )

    def record(self) -> dict[str, Any]:
        return (
            {
                "kind": "volume",
                "shape": list(self.shape),
                "affine": self.affine.tolist(),
                "xform_code": self.xform_code,
            }
            | ({} if self.unit == "mm" else {"unit": self.unit})
            | ({} if self.oriented else {"oriented": False})
        )

    def _stored_affine(self) -> Array:
        return scaled_affine(self.affine, 1 / _MILLIMETRES[self.unit])

    def coords(self, where: Array) -> dict[str, Array]:
        indices = (index.astype(np.int32) for index in np.unravel_index(where, self.shape))
        return {"series": where, **dict(zip("ijk", indices, strict=True))}

    def locate(self, series: xr.DataArray) -> Array:
        return np.ravel_multi_index([series[name].values for name in "ijk"], self.shape)

    def millimetres(self, voxels: Array) -> Array:
        """(n, 3) positions of (n, 3) voxel indices."""
        return voxels @ self.affine[:3, :3].T + self.affine[:3, 3]

    def require_same(self, other: "Volume", ours: object, theirs: object) -> None:
        corners = np.array(list(itertools.product(*((-0.5, size - 0.5) for size in self.shape))))
        apart = np.linalg.norm(self.millimetres(corners) - other.millimetres(corners), axis=1).max()
        tolerance = TOLERANCE_MM * min(_MILLIMETRES[self.unit], 1)
        # Many programs copy a scan's affine to its mask, but not its unit.
        is_copy = self.unit != other.unit and np.allclose(self._stored_affine(), other._stored_affine())
        if self.shape == other.shape and (apart <= tolerance or is_copy):
            return
        fault = (
            f"voxels lie up to {apart:.3g} mm apart, and the tolerance is {tolerance:g} mm"
            if self.shape == other.shape
            else "the shapes differ"
        )
        raise InputError(
            f"{theirs} is not on the grid of {ours}: {fault}.\n{self._describe(ours)}\n"
            f"{other._describe(theirs)}\nNothing is resampled for you. Bring both onto one grid first, for "
            "example with nilearn.image.resample_to_img (interpolation='nearest' for a mask or atlas)."
        )

    def _describe(self, name: object) -> str:
        affine = np.array2string(self.affine + 0.0, precision=4, suppress_small=True)
        return f"{name} has the shape {self.shape} and the affine\n{affine}"

    def read_maps(self, path: Path, ours: object) -> tuple[Array, dict[int, str]]:
        import nibabel

        image = load_image(path)
        if not isinstance(image, nibabel.Nifti1Pair):
            raise InputError(f"{path} is no NIfTI volume, as {ours} is. Give a mask or atlas on its grid.")
        self.require_same(Volume.of_image(image), ours, path)
        scan = NiftiScan(path, image)
        maps = np.empty((scan.n_frames, self.size), np.float32)
        for frames, places, values in scan.pieces(np.arange(self.size)):
            maps[frames, places] = values
        return maps, {}

    def write_maps(self, maps: Iterable[Array], names: Sequence[str], stem: Path) -> None:
        import nibabel
        from isal import igzip

        shape = self.shape if len(names) == 1 else (*self.shape, len(names))
        header: Any = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
        header.set_data_shape(shape)
        header.set_data_dtype(np.float32)
        header.set_xyzt_units(self.unit)
        affine = self._stored_affine()
        header.set_sform(affine, self.xform_code)
        header.set_qform(affine, self.xform_code)
        if not np.allclose(header.get_qform(), affine, atol=1e-3):  # a qform cannot shear
            header["qform_code"] = 0
        with igzip.IGzipFile(f"{stem}.nii.gz", "wb", compresslevel=1, mtime=0) as file:
            header.write_to(file)
            for values in maps:
                file.write(values.reshape(self.shape).tobytes("F"))


def scaled_affine(affine: Array, factor: float) -> Array:
    """The same affine in a unit of length that is `factor` times as short."""
    return affine * np.array([[factor], [factor], [factor], [1]])


class NiftiScan(ImageScan):
    space: Volume

    def __init__(self, path: Path, image: Any) -> None:
        self.paths, self.space, self._stored = [path], Volume.of_image(image), image.dataobj
        if sum(size > 1 for size in image.shape[3:]) > 1:
            raise InputError(f"{path} has the shape {image.shape}, but (x, y, z, time) is needed. Split it.")
        self.n_frames = math.prod(image.shape[3:])
        step, unit = float(image.header["pixdim"][4]), int(image.header["xyzt_units"]) & 0x38
        # A header that nobody filled in has a step of 1 and no unit.
        stated = 0 < step < math.inf and (unit in _SECONDS or step != 1) and unit not in _NOT_TIME
        self.tr = step * _SECONDS.get(unit, 1) if stated else None

    def pieces(self, where: Array) -> Iterator[Piece]:
        shape = self.space.shape
        on_disk = np.ravel_multi_index(np.unravel_index(where, shape), shape, order="F")
        start = 0
        for raw in self._batches():
            yield (
                slice(start, start + len(raw)),
                slice(None),
                self._scaled(raw.take(on_disk, axis=1, mode="wrap")),
            )
            start += len(raw)

    def foreground(self, briefly: bool = False) -> Array:
        """The voxels that vary within the first volumes, less the dim ones around a head."""
        low = high = np.full(self.space.size, np.nan, np.float32)
        seen = 0
        with closing(self._batches(_FRAMES_FOR_MASK if briefly else None)) as batches:
            for raw in batches:
                values = self._scaled(raw)
                low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
                seen += len(raw)
                if seen >= _FRAMES_FOR_MASK and (high > low).any():
                    break
        keep = (high > low) & np.isfinite(low) & np.isfinite(high)
        if keep.any():
            keep[keep] = ~_is_air(low[keep].astype(float), high[keep].astype(float))
        return keep.reshape(self.space.shape, order="F").ravel()

    def _scaled(self, raw: Array) -> Array:
        return as_float32(raw, self._stored.slope, self._stored.inter)

    def _batches(self, most: int | None = None) -> Generator[Array, None, None]:
        """Stored (volume, voxel) values in one buffer, which each batch overwrites."""
        from isal import igzip
        from nibabel.openers import ImageOpener

        stored, size = self._stored, self.space.size
        require_memory(32 * size, f"a volume of {self.paths[0]}", "Crop or downsample the image.")
        buffer = np.empty(
            (min(max(1, _BATCH_CELLS // size), most or self.n_frames, self.n_frames), size), stored.dtype
        )
        opener: Any = igzip.open if str(stored.file_like).lower().endswith(".gz") else ImageOpener
        with decoding(self.paths[0]), opener(stored.file_like, "rb") as file:
            file.seek(stored.offset)
            for start in range(0, self.n_frames, len(buffer)):
                batch = buffer[: self.n_frames - start]
                if file.readinto(batch.view(np.uint8).data) != batch.nbytes:
                    raise EOFError(f"it ends before the last of its {self.n_frames:,} volumes")
                yield batch
            # gzip compares its checksum only at the very end.
            while file.read(2**20):
                pass


def _is_air(low: Array, high: Array) -> Array:
    """Voxels under a tenth of the brightest, if these are raw intensities with that much air around them."""
    level = (low + high) / 2
    bright = np.quantile(level, 0.98)
    dim = level < bright / 10
    raw = (
        bright > 0 and np.quantile(level, 0.02) > -bright / 10 and bright > 3 * np.median((high - low)[~dim])
    )
    return dim & bool(raw and dim.mean() > 0.1)
