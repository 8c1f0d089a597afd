"""Bytes on disk to text, however an editor or a spreadsheet saved them."""

import bz2
import codecs
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ib_jax._core.extras import require

MAX_BYTES = 2**33
MAX_LAYERS = 3
MAX_RATIO = 200  # Of unpacked to packed size, in a large file. Real tables stay far below it.
PARQUET = b"PAR1"
ZIP = b"PK\x03\x04"

_LARGE = 2**29
# How each kind of packed data starts, its decoder, and how much of it unpacks to at most 100 MB.
_PACKINGS: tuple[tuple[bytes, Callable[[], Any], int], ...] = (
    (rb"\x1f\x8b", lambda: zlib.decompressobj(31), 2**16),
    (rb"BZh\d(1AY|\x17rE)", bz2.BZ2Decompressor, 2**6),
    (rb"\xfd7zXZ", lzma.LZMADecompressor, 2**13),
    (
        rb"\x28\xb5\x2f\xfd|P\x2a\x4d\x18",
        lambda: require("zstandard", "logs").ZstdDecompressor().decompressobj(),
        2**11,
    ),
)
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPED = re.compile("[\udc80-\udcff]")
_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)]


def read_text(
    path: str | os.PathLike[str], encoding: str | None = None, *, max_bytes: int = 2**28
) -> str:
    """The text of a file, compressed or not, with every line ending as a line feed.

    A byte-order mark settles the encoding. Without one it is `encoding`, or else the first of
    UTF-16, UTF-8 and Windows-1252 that fits.
    """
    return to_utf8(read_bytes(path, max_bytes=max_bytes), str(path), encoding).decode()


def read_bytes(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> bytes:
    """The contents of a file, unpacked if gzip, bzip2, xz, zstd or zip, whatever its name."""
    name, file = str(path), Path(path).expanduser()
    try:
        _check_size(file.stat().st_size, max_bytes, name)
        with file.open("rb") as stream:
            buffer = io.BytesIO(stream.read() if file.is_file() else b"")
            while block := stream.read(2**24):  # A pipe has no size.
                _check_size(buffer.tell() + buffer.write(block), max_bytes, name)
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise IsADirectoryError(f"{path}: is a folder. Give a file inside it.") from None

    data = buffer.getvalue()
    size = len(data)
    for _ in range(MAX_LAYERS + 1):
        unpacked = _unpack(data, name, lambda found: check_unpacked(found, size, name, max_bytes))
        if unpacked is None:
            return data
        data = unpacked
    raise ValueError(f"{path}: is compressed more than {MAX_LAYERS} times over. Unpack it first.")


def check_unpacked(size: int, packed: int, name: str, max_bytes: int = MAX_BYTES) -> None:
    """Refuses a file of `packed` bytes that unpacks to too many."""
    _check_size(size, max_bytes, name)
    if size > max(_LARGE, MAX_RATIO * packed):
        raise ValueError(
            f"{name}: unpacks to more than the limit of {MAX_RATIO} times its size. "
            "Check that it is the right file, and unpack it first."
        )


def _check_size(size: int, max_bytes: int, name: str) -> None:
    if size > max_bytes:
        raise ValueError(
            f"{name}: holds more than the limit of {max_bytes:,} bytes. "
            "Check that it is the right file, or keep fewer rows or columns."
        )


def _unpack(data: bytes, name: str, check: Callable[[int], None]) -> bytes | None:
    """The data without its outer compression, or None if it has none."""
    try:
        if data.startswith(ZIP):
            return _unzip(data, name, check)
        for start, decoder, step in _PACKINGS:
            if re.match(start, data):
                return _decode(data, decoder, step, check)
    except (ValueError, ImportError, MemoryError):
        raise
    except Exception as error:  # Each decoder has errors of its own.
        raise ValueError(
            f"{name}: the compressed data is damaged or cut short ({error}). Copy the file again."
        ) from None
    return None


def _decode(
    data: bytes, decoder: Callable[[], Any], step: int, check: Callable[[int], None]
) -> bytes:
    buffer, at = io.BytesIO(), 0
    while at < len(data):  # Joined files are one stream after another, at times with padding.
        stream = decoder()
        while not stream.eof:
            if at == len(data):
                raise EOFError("it ends early")
            block = data[at : at + step]
            buffer.write(stream.decompress(block))
            at += len(block) - len(stream.unused_data)
            # A fair sample tells the whole size, long before memory runs out.
            size = buffer.tell()
            check(size * len(data) // at if size > _LARGE // 2 else size)
        at = re.compile(rb"\0*").match(data, at).end()  # type: ignore[union-attr]
    return buffer.getvalue()


def _unzip(data: bytes, name: str, check: Callable[[int], None]) -> bytes | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        files = [file for file in archive.namelist() if not re.search("/$|^__MACOSX/", file)]
        if any(file.startswith(("xl/", "content.xml")) for file in files):
            return None  # A workbook.
        if len(files) != 1:
            raise ValueError(
                f"{name}: is a zip archive of {len(files)} files. Unzip it, and give the folder."
            )
        check(size := archive.getinfo(files[0]).file_size)
        return archive.open(files[0]).read(size)


def is_binary_table(data: bytes) -> bool:
    """Whether `data` starts as Parquet, xlsx or xls does."""
    return data.startswith((PARQUET, ZIP, b"\xd0\xcf\x11\xe0"))


def to_utf8(data: bytes, name: str, encoding: str | None = None) -> bytes:
    """`data` as UTF-8 with no byte-order mark and only line feeds to end its lines."""
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data)
    if codec is not None:
        try:
            data = data.decode(codec).removeprefix("\ufeff").encode()
        except LookupError:
            raise ValueError(
                f"encoding: {codec!r} is not known. Use a name such as utf-8 or cp1251."
            ) from None
        except UnicodeError as error:
            raise ValueError(
                f"{name}: is not valid {codec} text ({error}). Save it as UTF-8."
            ) from None
    elif not data.isascii():
        data = _utf8_or_windows(data)
    if b"\0" in data[:4096]:
        raise ValueError(f"{name}: is not a text file. Unpack it, or save it as UTF-8 text.")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _unmarked_utf16(data: bytes) -> str | None:
    # Digits and separators have a zero high byte in UTF-16, and no other text has zero bytes.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _utf8_or_windows(data: bytes) -> bytes:
    """Reads each byte that is not UTF-8 as Windows-1252, so a file may mix the two.

    Under any other code page, digits stay right and distinct names stay distinct.
    """
    try:
        data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
        return _ESCAPED.sub(lambda match: _WINDOWS[ord(match[0]) - 0xDC80], text).encode()
    return data
