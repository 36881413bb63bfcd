"""Opening a file or URL for reading, compressed or not, with one message for any damage."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from glarp_dask._core.errors import InputError, RunError
from glarp_dask._core.files import is_url, writing

_COPIED_AT_ONCE = 2**22


@contextmanager
def damage_named(path: object, what: str) -> Iterator[None]:
    """Libraries fail on damaged files in many ways; give one message for all of them."""
    try:
        yield
    except (InputError, RunError, MemoryError, Warning):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror or 'it was not found'}.") from error
    except Exception as error:
        reason = " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
        raise InputError(f"{path} is cut short, damaged or not {what} ({reason}). Get it again.") from error


@contextmanager
def open_binary(path: str, *, unpack: bool = False) -> Iterator[IO[bytes]]:
    """Open a file or URL. With `unpack`, gzip, bzip2, xz and one-file zip archives are seen through."""
    with ExitStack() as stack:
        with damage_named(path, "a readable file"):
            if is_url(path):
                import fsspec

                stream = stack.enter_context(fsspec.open(path))
                if is_on_web(path) and not _serves_ranges(stream):
                    whole = stack.enter_context(fsspec.open(path, block_size=0))
                    with writing(f"a copy of {path} in {tempfile.gettempdir()}"):
                        stream = stack.enter_context(tempfile.TemporaryFile())
                        copy_stream(whole, stream, path)
                        stream.seek(0)
            else:
                stream = stack.enter_context(Path(path).open("rb"))
            if unpack:
                stream = stack.enter_context(_unpacked(stream, path))
        yield stream


def is_on_web(path: str) -> bool:
    return path.lower().startswith(("http://", "https://"))


def _serves_ranges(stream: Any) -> bool:
    """Whether a web server sends parts of a file. A simple one can only send the whole."""
    try:
        stream.seek(-1, 2)
        stream.read(1)
        stream.seek(0)
    except ValueError:
        return False
    return True


def copy_stream(source: IO[bytes], target: IO[bytes], path: str) -> None:
    """A failure to read is reported as damage to `path`. A failure to write is left to the caller."""
    while True:
        with damage_named(path, "a readable file"):
            block = source.read(_COPIED_AT_ONCE)
        if not block:
            return
        target.write(block)


def _unpacked(stream: IO[bytes], path: str) -> Any:
    start = stream.read(10)
    stream.seek(0)
    if start.startswith(b"\x1f\x8b"):
        from isal import igzip

        return igzip.open(stream)
    if start.startswith(b"BZh") and start[4:] == b"1AY&SY":
        import bz2

        return bz2.open(stream)
    if start.startswith(b"\xfd7zXZ"):
        import lzma

        return lzma.open(stream)
    if start.startswith(b"PK\x03\x04"):
        import zipfile

        archive = zipfile.ZipFile(stream)
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) != 1:
            raise InputError(
                f"{path} is an archive of {len(names):,} files. Unpack it, or name it .xlsx if it is one."
            )
        return archive.open(names[0])
    return stream


def file_system(address: str) -> tuple[Any, str]:
    """An fsspec file system that remembers no listings, and the path within it."""
    import fsspec

    try:
        return fsspec.core.url_to_fs(address, use_listings_cache=False)
    except (ValueError, ImportError) as error:
        raise InputError(f"Cannot reach {address}: {error}") from None
