"""A file's bytes as blocks of whole lines, whatever its compression, encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterator

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.opening import damage_named, open_binary

BLOCK_CHARACTERS = 2**23
_LONGEST_ROW = 2**28
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Bytes that are not UTF-8 arrive as lone surrogates.
_STRAY = re.compile("[\udc80-\udcff]")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_AS_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_BESIDE_LETTERS = set("\xa0«»‘’“”„–—…€£°±²³")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def _marked_encoding(start: bytes) -> str | None:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def text_blocks(path: str, encoding: str | None) -> Iterator[str]:
    """Blocks that end at the end of a line, with `\\n` for every line end."""
    with open_binary(path, unpack=True) as stream, damage_named(path, "a text file"):
        start = stream.read(4096)
        stream.seek(0)
        name = encoding or _marked_encoding(start) or "utf-8"
        text = io.TextIOWrapper(
            stream, name, "surrogateescape" if name == "utf-8" and not encoding else "strict"
        )
        first, n_lines = True, 0
        try:
            while block := text.read(BLOCK_CHARACTERS):
                block += text.readline(_LONGEST_ROW)
                # A quoted cell may hold line ends; a lone quotation mark must not swallow the file.
                open_quote = block.count('"') % 2
                for _ in range(1000):
                    if not open_quote or not (line := text.readline(_LONGEST_ROW)):
                        break
                    block, open_quote = block + line, (open_quote + line.count('"')) % 2
                if first and len(_CONTROL.findall(block[:4096])) > 4 + len(block[:4096]) / 20:
                    raise InputError(f"{path} is not text, nor in any other format that can be read.")
                block = block.removeprefix("\ufeff") if first else block
                first = False
                yield (
                    (block if block.isascii() else _mended(block, path, n_lines))
                    .replace("\0", "")
                    .rstrip("\x1a")
                )
                n_lines += block.count("\n")
        except UnicodeError as error:
            raise InputError(f"{path} is cut short or not in {name}: {error}. Give its 'encoding'.") from None


def _is_western(run: bytes) -> bool:
    """Whether bytes between ASCII ones read as a sign, or two letters or marks, in Windows-1252."""
    text = run.decode("cp1252", "replace")
    if len(text) == 2:
        return all(sign.isalpha() or sign in _BESIDE_LETTERS for sign in text)
    return len(text) == 1 and text != "\ufffd"


def _mended(block: str, path: str, lines_before: int) -> str:
    """Read stray bytes as Western European Windows text, unless they come in runs as other scripts do."""
    first = _STRAY.search(block)
    if first is None:
        return block
    line = lines_before + block.count("\n", 0, first.start()) + 1
    # Runs are measured in bytes, since parts of Chinese and Korean ones happen to be valid UTF-8.
    sample = _NOT_ASCII.findall(block, max(first.start() - 100, 0), first.start() + 100_000)
    runs = [run.encode(errors="surrogateescape") for run in sample if _STRAY.search(run)]
    if sum(len(run) for run in runs if not _is_western(run)) > sum(map(len, runs)) / 2:
        raise InputError(
            f"{path} is not in UTF-8 (see near line {line:,}), and does not say what it is in. Give its "
            "'encoding', such as cp1251, gbk, cp932 or cp949."
        )
    before = re.split(r'[\n,;\t"]', block[max(first.start() - 20, 0) : first.start()])[-1]
    word = before + re.split(r'[\n,;\t"]', block[first.start() : first.start() + 20])[0]
    warn(
        f"{path} is not in UTF-8 and was read as Windows-1252. If {word.translate(_AS_WESTERN)!r} looks "
        "wrong, give its 'encoding'."
    )
    return block.translate(_AS_WESTERN)
