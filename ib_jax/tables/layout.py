"""Finding the header of a table below titles and notes, and its columns by name."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, NoReturn

from ib_jax.tables.decimals import MISSING, is_number, number_pattern
from ib_jax.tables.messages import quoted

MAX_TITLE_ROWS = 100
MAX_ROWS = 100_000_000
ONE_COLUMN = "\0"  # A separator that no text has.

_HEAD_BYTES = 2**20
_DATA_CELL = re.compile(r"[-+]?[.,]?\d[\d.,:/ eET+Z-]*")
_FAILED_NUMBER = re.compile(r"(?i)-?inf(inity)?|#[\w/]+[!?]")


class Header(NamedTuple):
    """Where a table starts."""

    row: int  # The one above the data, counted from 0.
    separator: str
    names: list[str]  # Empty strings where the table has no header.


def plain_name(name: str) -> str:
    """A column name without its case, spaces, punctuation or a unit in brackets."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", name)


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line, up to the last that is not empty."""
    if separator == " ":
        return line.replace('"', "").split()
    try:
        cells = next(csv.reader([line.strip("\r")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def text_header(data: bytes, source: str, known: Collection[str], decimal: str | None) -> Header:
    """The layout of UTF-8 `data`, with or without a header."""
    if len(data) > MAX_ROWS:  # Shorter text cannot have too many lines.
        check_row_count(data.count(b"\n") - 1, source)
    lines = data[:_HEAD_BYTES].decode(errors="replace").split("\n")
    head = list(enumerate(line.removeprefix("# ") for line in lines[: MAX_TITLE_ROWS + 1]))

    def split(row: int, line: str, separator: str) -> Header:
        return Header(row, separator, split_line(line, separator))

    splits = (split(row, line.lstrip("# "), mark) for row, line in head for mark in ",;\t|")
    if header := find_header(splits, known):
        return header._replace(separator=ONE_COLUMN) if len(header.names) == 1 else header

    marks = [next((mark for mark in "\t;|," if mark in line), " ") for _, line in head]
    header = guess_header([split(row, line, marks[row]) for row, line in head], source)
    above = next((line for _, line in reversed(head[: header.row + 1]) if line.strip()), "")
    is_single = len(header.names) == 1 and header.separator == " "
    if header.separator == "," and not any(header.names):
        has_name = len(split_line(above, ",")) == 1
        is_single = _commas_are_decimal(lines[header.row + 1 :], has_name, source, decimal)
    return Header(header.row, ONE_COLUMN, [""]) if is_single else header


def guess_header(rows: Sequence[Header], source: str) -> Header:
    """The layout of a table with no known column name, from its first row of numbers."""
    rows = [row for row in rows if any(row.names)]
    if not rows:
        raise ValueError(f"{source}: is empty. Export it again.")
    for index, (row, separator, cells) in enumerate(rows):
        if all(map(_is_value, cells)):
            above = (
                rows[index - 1].names if index and rows[index - 1].separator == separator else []
            )
            names = above if len(above) == len(cells) else [""] * len(cells)
            return Header(row - 1, separator, names)
    return rows[0]


def _is_value(cell: str) -> bool:
    """A number that failed must be refused as data, and not skipped as a title."""
    return is_number(cell) or bool(_FAILED_NUMBER.fullmatch(cell)) or cell.lower() in MISSING[1:]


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
        if best and candidate.row > best.row and is_data and score <= best_score:
            if candidate.separator == best.separator and len(candidate.names) >= len(best.names):
                break
        # A title may mention a column, so of two equal rows the lower is the header.
        elif score > best_score or (best and score == best_score and candidate.row > best.row):
            best, best_score = candidate, score
    return best


def find_columns(
    names: Sequence[str], aliases: Mapping[str, Sequence[str]], source: str
) -> dict[str, int]:
    """The position of each role's column: the first of its aliases that is among `names`."""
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


def refuse_long_row(place: str, width: int, separator: str) -> NoReturn:
    """Raises the error for a row that is wider than its table."""
    raise ValueError(
        f"{place}: has more cells than the header's {width}. Quote cells that hold "
        f"{separator!r}, such as numbers with a decimal comma."
    )
