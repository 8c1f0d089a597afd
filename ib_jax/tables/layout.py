"""Finding the header of a table below titles and notes, and its columns by name."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

MAX_TITLE_ROWS = 100
MAX_ROWS = 100_000_000
SEPARATORS = (",", ";", "\t", "|")

_HEAD_BYTES = 2**20
_DATA_CELL = re.compile(r"[-+]?[.,]?\d[\d.,:/ eET+Z-]*")


class Header(NamedTuple):
    """Where a table starts."""

    row: int  # Counted from 0.
    separator: str
    names: list[str]


def plain_name(name: str) -> str:
    """A column name without its case, spaces, punctuation or a unit in brackets."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", name)


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line."""
    try:
        cells = next(csv.reader([line.strip("\r")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def first_lines(data: bytes) -> list[str]:
    """The lines of UTF-8 `data` among which the header must be."""
    lines = data[:_HEAD_BYTES].split(b"\n", MAX_TITLE_ROWS + 1)[: MAX_TITLE_ROWS + 1]
    return [line.decode(errors="replace") for line in lines]


def line_splits(lines: Sequence[str]) -> Iterator[Header]:
    """Every way to read each line as a header."""
    for row, line in enumerate(lines):
        for separator in SEPARATORS:
            yield Header(row, separator, split_line(line.lstrip("# "), separator))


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
            f"{source}: has {rows:,} rows, above the limit of {MAX_ROWS:,}. "
            "Keep a random sample of the users."
        )


def check_line_count(data: bytes, source: str) -> None:
    """The same for text, whose lines are counted only if it is long enough to have too many."""
    if len(data) > MAX_ROWS:
        check_row_count(data.count(b"\n") - 1, source)


def quoted(value: object) -> str:
    """A cell as it is shown in a message: short, with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str]) -> str:
    """Column names as they are shown in a message."""
    return ", ".join(map(quoted, names[:30])) + (", ..." if len(names) > 30 else "")
