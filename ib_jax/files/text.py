"""Bytes on disk to text, however an editor or a spreadsheet saved them."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path
from typing import IO

MAX_BYTES = 2**33
MAX_GZIP_LAYERS = 3
PARQUET = b"PAR1"
ZIP = b"PK\x03\x04"

_BLOCK = 2**24
_GZIP = b"\x1f\x8b"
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
_LONE_CARRIAGE_RETURN = re.compile(rb"\r(?!\n)")


def read_text(
    path: str | os.PathLike[str], encoding: str | None = None, *, max_bytes: int = 2**28
) -> str:
    """The text of a file, gzipped or not, with every line ending as a line feed.

    A byte-order mark settles the encoding. Without one it is `encoding`, or else the first of
    UTF-16, UTF-8 and Windows-1252 that fits.
    """
    data = to_utf8(read_bytes(path, max_bytes=max_bytes), str(path), encoding)
    return data.decode().replace("\r\n", "\n")


def read_bytes(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> bytes:
    """The contents of a file, unzipped if they are gzip data, whatever the file's name."""
    too_large = (
        f"{path}: holds more than the limit of {max_bytes:,} bytes. "
        "Check that it is the right file, or keep fewer rows or columns."
    )
    try:
        file = Path(path).expanduser()
        if file.stat().st_size > max_bytes:
            raise ValueError(too_large)
        with file.open("rb") as stream:
            data = stream.read() if file.is_file() else _read_up_to(stream, max_bytes, too_large)
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise IsADirectoryError(f"{path}: is a folder. Give a file inside it.") from None

    for _ in range(MAX_GZIP_LAYERS):
        if not data.startswith(_GZIP):
            break
        try:
            with gzip.open(io.BytesIO(data)) as unzipped:
                data = _read_up_to(unzipped, max_bytes, too_large)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(
                f"{path}: the gzip data is damaged or cut short ({error}). Copy the file again."
            ) from None
    if data.startswith(_GZIP):
        raise ValueError(
            f"{path}: is gzipped more than {MAX_GZIP_LAYERS} times over. Unzip it first."
        )
    return data


def is_binary_table(data: bytes) -> bool:
    """Whether `data` starts as Parquet, xlsx or xls does."""
    return data.startswith((PARQUET, ZIP, b"\xd0\xcf\x11\xe0"))


def to_utf8(data: bytes, name: str, encoding: str | None = None) -> bytes:
    """`data` as UTF-8 with no byte-order mark and no bare carriage returns."""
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
        raise ValueError(f"{name}: is not a text file. Save it as UTF-8 text.")
    return _LONE_CARRIAGE_RETURN.sub(b"\n", data) if b"\r" in data else data


def _read_up_to(stream: IO[bytes] | gzip.GzipFile, max_bytes: int, too_large: str) -> bytes:
    buffer = io.BytesIO()
    while block := stream.read(_BLOCK):
        buffer.write(block)
        if buffer.tell() > max_bytes:
            raise ValueError(too_large)
    return buffer.getvalue()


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
