"""Delimited text made regular, so that every CSV parser finds the same cells in it."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ib_jax.tables.layout import Header, is_value, line_offset, plain_name, split_line

_BLANK = ' \t,;|"`\xa0'


class Section(NamedTuple):
    """One table. Below its header, each line is a row with standard quoting and no extra cell."""

    data: bytes
    header: Header
    lines_before: int  # In the file, before `data`.
    has_quotes: bool
    doubts: list[str]


def is_blank(line: str) -> bool:
    """Whether a line has no content. The backticks are those of a table pasted from Markdown."""
    return not line.strip(_BLANK)


def sections(data: bytes, header: Header, source: str, known: Collection[str]) -> Iterator[Section]:
    """The tables in `data`: several if files were joined with their headers."""
    start, lines_before = 0, 0
    if header.separator == " ":
        data = b"\n".join(b"\t".join(line.split()) for line in data.split(b"\n"))
        header = header._replace(separator="\t")
    for end, following in [*_later_headers(data, header, known), (len(data), header)]:
        part = data[start:end]
        body, first_line = line_offset(part, header.row + 1), lines_before + header.row + 2
        if has_quotes := part.find(b'"', body) >= 0:
            part = _mend_quotes(part, body, header, source, first_line)
        doubts = _check_widths(part, header, source, lines_before, known)
        yield Section(part, header, lines_before, has_quotes, doubts)
        lines_before += part.count(b"\n") if end < len(data) else 0
        start, header = end, following


def _later_headers(
    data: bytes, header: Header, known: Collection[str]
) -> Iterator[tuple[int, Header]]:
    plain = set(map(plain_name, header.names))
    words = [name.encode() for name in header.names if plain_name(name) in known]
    word = min(words, key=lambda word: data.count(word, 0, 2**16), default=None)
    end = line_offset(data, header.row + 1)
    if not word or any(data.find(byte, end) < 0 for byte in word):  # Single bytes are found fast.
        return
    while (hit := data.find(word, end)) >= 0:
        start, end = data.rfind(b"\n", 0, hit) + 1, data.find(b"\n", hit) + 1 or len(data)
        names = split_line(data[start:end].decode().strip("\ufeff\n"), header.separator)
        if names == header.names or (
            2 * len(plain.intersection(map(plain_name, names))) > len(plain)
            and not any(map(is_value, names))
        ):
            yield start, Header(0, header.separator, names)


def _mend_quotes(data: bytes, at: int, header: Header, source: str, first_line: int) -> bytes:
    """Rewrites each cell from `at` on whose quoting is not standard, or that spans lines."""
    mark = re.escape(header.separator).encode()
    end = rb"(?=[%b\n]|\Z)" % mark
    standard = re.compile(rb'(?:[^"]*+(?<![^%b\n])(?:"[^"\n]*+")++%b)*+[^"]*+' % (mark, end))
    forms = (
        rb' *"((?:[^"\n]|"")*+)" *',
        rb' *"((?:[^"\\\n]|\\.)*+)" *',  # With backslashes: "a \" b"
        rb' *"([^"\n]*+(?:"[^"%b\n]*+"[^"\n]*?)+)" *' % mark,  # With none: "a "b", c"
        rb'( *(?:[^ "%b\n]|"[^"%b\n]*")[^%b\n]*+)' % (mark, mark, mark),  # Bare: 5" screen
        rb' *"((?:[^"]|"")*+)" *',  # Over several lines.
    )
    odd = re.compile(b"(?:%b)%b" % (b"|".join(forms), end))
    pieces, done, body = [], 0, at
    while (quote := standard.match(data, at).end()) < len(data):  # type: ignore[union-attr]
        line = data.rfind(b"\n", 0, quote) + 1
        start = max(line, data.rfind(header.separator.encode(), line, quote) + 1)
        match = odd.match(data, start)
        cell = match[match.lastindex or 0] if match else b""
        if not match or _holds_rows(cell.decode(), header):
            number = first_line + data.count(b"\n", body, quote)
            raise ValueError(
                f"{source}, line {number}: has a quotation mark that its cell does not close. "
                "Close or remove it."
            )
        cell = re.sub(rb'""|\\"|"', b'""', cell).replace(b"\n", b" ")
        pieces += [data[done:start], b'"', cell, b'"']
        done = at = match.end()
    return b"".join([*pieces, data[done:]]) if pieces else data


def _holds_rows(cell: str, header: Header) -> bool:
    """Two stray quotation marks in one column would turn the rows between them into a cell."""
    breaks, marks = cell.count("\n"), cell.count(header.separator)
    pieces = cell.replace("\n", header.separator).split(header.separator)
    is_shaped = breaks > 0 and marks >= len(re.findall("\n+", cell)) * (len(header.names) - 1)
    return is_shaped and any(map(is_value, filter(None, pieces)))


def _check_widths(
    data: bytes, header: Header, source: str, lines_before: int, known: Collection[str]
) -> list[str]:
    """Refuses rows with more cells than the header, and returns a doubt about any with fewer."""
    mark, width, top = header.separator.encode(), len(header.names), header.row + 1
    marks = data.translate(None, bytes(set(range(256)) - set(mark + b'"\n')))
    marks = marks[line_offset(marks, top) :].rstrip(b"\n") + b"\n"
    if b'"' in marks:
        marks = re.sub(rb'"[^"]*"', b"", marks.replace(b'""', b""))
    if marks.count(mark * (width - 1) + b"\n") * width == len(marks):
        return []

    widths = np.diff(np.flatnonzero(np.frombuffer(marks, np.uint8) == 10), prepend=-1)
    view = np.frombuffer(data, np.uint8)
    edges = np.r_[-1, np.flatnonzero(view == 10), len(data)][top:]

    def line(row: int) -> str:
        return data[edges[row] + 1 : edges[row + 1]].decode()

    def filled(which: np.ndarray) -> Iterator[int]:
        return (row for row in map(int, np.flatnonzero(which)) if not is_blank(line(row)))

    def place(row: int) -> str:
        return f"{source}, line {lines_before + top + row + 1}"

    if (long := next(filled(widths > width), None)) is None:
        short = next(filled((widths < width) & (widths > 1)), None)
        doubt = "has fewer cells than the header. In such rows the last ones were taken as empty."
        return [] if short is None else [f"{place(short)}: {doubt}"]

    # Some programs end every row with a separator. A number split at its comma can look the same.
    last = split_line(line(long), header.separator)[width - 1]
    is_split = mark == b"," and last.isdigit() and plain_name(header.names[-1]) not in known
    if not is_split and next(filled(widths != widths[long]), None) is None:
        tails = edges[1 : len(widths) + 1, None] - np.arange(1, widths[long] - width + 1)
        for long in filled((view[tails] != mark[0]).any(axis=1)):
            if any(split_line(line(long), header.separator)[width:]):
                break
        else:
            return []
    raise ValueError(
        f"{place(long)}: has more cells than the header's {width}. Quote cells that hold "
        f"{header.separator!r}, such as numbers with a decimal comma."
    )
