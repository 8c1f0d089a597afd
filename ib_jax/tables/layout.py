"""Finding the header of a table below titles and notes, and its columns by name."""

import csv
import functools
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from ib_jax.files import text
from ib_jax.tables.decimals import MISSING, is_number, number_pattern
from ib_jax.tables.messages import quoted

MAX_TITLE_ROWS = 100
MAX_ROWS = 100_000_000
ONE_COLUMN = "\0"  # A separator that no text has.

_HEAD_BYTES = 2**20
_DATA_CELL = re.compile(r"[-+]?[.,]?\d[\d.,:/ eET+Z-]*")
_LOOSE_NUMBER = re.compile(r"(?<!\w)\d")
_DATE = re.compile(r"\d+([-/.])\d+\1\d+(.\d\d?:[\d:]+)?|\b(\d\d?,? )?(19|20)\d\d\b")
_FAILED_NUMBER = re.compile(r"(?i)-?inf(inity)?|#[\w/]+[!?]")


class Header(NamedTuple):
    """Where a table starts."""

    row: int  # The one above the data, counted from 0.
    separator: str
    names: list[str]  # Empty strings where the table has no header.


@functools.lru_cache(4096)
def plain_name(name: str) -> str:
    """A column name without its case, spaces, punctuation or a unit in brackets."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", name)


def load(path: str, encoding: str | None) -> tuple[bytes, bool]:
    """A file's bytes, as UTF-8 if they are text, and whether they are delimited text."""
    data = text.read_bytes(path)
    if text.is_binary_table(data):
        return data, False
    data = text.to_utf8(data, path, encoding)
    if len(data) > MAX_ROWS:  # Shorter text cannot have too many lines.
        check_row_count(data.count(b"\n") - 1, path)
    if re.match(rb'\s*(\[\s*\{\s*"|\{ *\n)', data):
        raise ValueError(f"{path}: is one JSON document. Save it as JSON Lines, an object a line.")
    return data, not re.match(rb'\s*\{\s*"', data)


def line_offset(data: bytes, row: int) -> int:
    """Where a line starts, counted from 0."""
    start = 0
    for _ in range(row):
        start = data.find(b"\n", start) + 1 or len(data)
    return start


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line."""
    if separator == " ":
        return line.replace('"', "").split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a time or a number that failed, and so no name or title."""
    is_failed = _FAILED_NUMBER.fullmatch(cell) or cell.lower() in MISSING[1:]
    return bool(is_failed or _DATA_CELL.fullmatch(cell)) or is_number(cell)


def text_header(data: bytes, source: str, known: Collection[str], decimal: str | None) -> Header:
    """The layout of UTF-8 `data`, with or without a header."""
    lines = data[:_HEAD_BYTES].decode(errors="replace").split("\n")
    head = lines[: MAX_TITLE_ROWS + 2]

    def split(row: int, separator: str) -> Header:
        return Header(row, separator, split_line(head[row], separator))

    splits = (
        Header(row, mark, split_line(line.lstrip("# "), mark))
        for row, line in enumerate(head[: MAX_TITLE_ROWS + 1])
        for mark in ",;\t|"
    )
    if header := find_header(splits, known):
        if len(header.names) == 1:
            header = header._replace(separator=ONE_COLUMN)
        return checked(header, [split(row, header.separator) for row in range(len(head))], source)

    marks = [next((mark for mark in "\t;|," if mark in line), " ") for line in head]
    header = checked(None, [split(row, mark) for row, mark in enumerate(marks)], source)
    above = next((line for line in reversed(head[: header.row + 1]) if line.strip()), "")
    is_single = len(header.names) == 1
    if header.separator == "," and not any(header.names):
        has_name = len(split_line(above, ",")) == 1
        is_single = _commas_are_decimal(lines[header.row + 1 :], has_name, source, decimal)
    return Header(header.row, ONE_COLUMN, [header.names[0]]) if is_single else header


def checked(header: Header | None, rows: Sequence[Header], source: str) -> Header:
    """The header, or else the layout of the first row of values, if no data lies above it."""
    rows = [row for row in rows if any(row.names)]
    if not rows:
        raise ValueError(f"{source}: is empty. Export it again.")
    if header:
        below = next((row for row in rows if row.row > header.row), rows[0])
        lost = [row for row in rows if row.row < header.row and _is_data(row, below, 3)]
    else:
        pairs = zip(rows, [*rows[1:], rows[-1]], strict=True)
        first = next((row for row, below in pairs if _is_data(row, below, 2)), None)
        if first is None:
            return max(rows, key=lambda row: (row.separator != " ", len(row.names)))
        above = [row for row in rows if row.row < first.row]
        header = Header(first.row - 1, first.separator, _names(above, first))
        lost = [row for row in above if len(first.names) < 3 and _is_almost_data(row, first)]
    if lost:
        row, separator, cells = lost[0]
        raise ValueError(
            f"{source}, {'line' if separator else 'row'} {row + 1}: "
            f"{quoted((separator or ' ').join(cells).strip())} may be a title or a row of data. "
            "Correct or remove it, or put a header above it."
        )
    return header


def _is_data(row: Header, other: Header, least_width: int) -> bool:
    """Whether a row has only numbers, or is wide enough and has its values where `other` has."""
    values = [index for index, cell in enumerate(row.names) if is_value(cell)]
    filled = list(filter(None, row.names))
    if len(values) == len(filled) and not any(len(c) > 4 and _DATE.fullmatch(c) for c in filled):
        return True
    is_alike = row.separator == other.separator != " " and len(row.names) == len(other.names)
    if not is_alike or not values or len(filled) < least_width:
        return False
    return all(is_value(other.names[index] or "0") for index in values)


def _is_almost_data(row: Header, first: Header) -> bool:
    """Such as "about 12". A longer title with a number is set off from the data."""
    line = " ".join(row.names)
    is_close = row.row == first.row - 1 or len(line.split()) <= 2
    return (
        is_close and not line.startswith("# ") and bool(_LOOSE_NUMBER.search(_DATE.sub("", line)))
    )


def _names(above: Sequence[Header], first: Header) -> list[str]:
    """The row above the data, if it names every column but an index."""
    if above and above[-1].separator == first.separator:
        names = [name.lstrip("# ") for name in above[-1].names if name != "#"]
        pairs = list(zip(names, first.names, strict=False))[1:]
        if len(names) == len(first.names) and all(name or not cell for name, cell in pairs):
            return names
    return [""] * len(first.names)


def _commas_are_decimal(lines: list[str], has_name: bool, source: str, decimal: str | None) -> bool:
    """Whether headerless lines such as 12,5 are one number each rather than two."""
    pairs = [line.strip().split(",") for line in lines if line.strip()]
    if not all(re.match(number_pattern(","), ",".join(pair)) for pair in pairs):
        return False
    if decimal:
        return decimal == ","
    if any(len(pair) == 2 and re.match(r"0\d", pair[1]) for pair in pairs):
        return True
    if len({pair[0] for pair in pairs if len(pair) == 2}) == len(pairs):
        return False  # No first number repeats, as in a histogram.
    if has_name:
        return True
    raise ValueError(
        f"{source}: {quoted(','.join(pairs[0]))} is ambiguous: it may be one number with a decimal "
        "comma, or two numbers. Pass --decimal , for the first or --decimal . for the second, or "
        "add a header."
    )


def find_header(candidates: Iterable[Header], known: Collection[str]) -> Header | None:
    """The row above the data that has the most of the `known` plain names, if any has one."""
    best, best_score = None, 0
    for candidate in candidates:
        score = len({plain_name(name) for name in candidate.names}.intersection(known))
        is_data = any(_DATA_CELL.fullmatch(name) for name in candidate.names)
        score = 0 if is_data and score == 1 else score  # A cell may happen to be a known word.
        if best and candidate.row > best.row and is_data and score <= best_score:
            if candidate.separator == best.separator and len(candidate.names) >= len(best.names):
                break
        # A title may mention a column, so of two equal rows the lower is the header.
        elif score > best_score or (best and score == best_score and candidate.row > best.row):
            best, best_score = candidate, score
    return best


def known_names(*aliases: Mapping[str, Sequence[str]]) -> set[str]:
    """The plain names by which a header is recognised."""
    options = (option for table in aliases for names in table.values() for option in names)
    return {plain_name(option) for option in options if not option.isdecimal()}


def find_columns(
    names: Sequence[str], aliases: Mapping[str, Sequence[str]], source: str
) -> dict[str, int]:
    """The position of each role's column: the first of its aliases that is among `names`.

    An alias that is a number and no name counts the columns from 1.
    """
    plain = [plain_name(name) for name in names]
    found = {}
    for role, options in aliases.items():
        for option in options:
            matches = [index for index, name in enumerate(plain) if name == plain_name(option)]
            if len(matches) > 1:
                matches = [index for index in matches if names[index] == option] or matches
            if len(matches) > 1:
                raise ValueError(
                    f"{source}: {len(matches)} columns are called {names[matches[0]]!r}. "
                    "Rename or remove all but one."
                )
            if not matches and option.isdecimal() and 0 < int(option) <= len(names):
                matches = [int(option) - 1]
            if matches:
                found[role] = matches[0]
                break
    return found


def check_row_count(rows: int, source: str) -> None:
    """Refuses a table that is too long, before it is parsed."""
    if rows > MAX_ROWS:
        raise ValueError(
            f"{source}: has {rows:,} rows, above the limit of {MAX_ROWS:,}. Keep a random sample."
        )
