"""Price files: a column of samples, or prices and their counts."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ib_jax._core.extras import require
from ib_jax.files.text import is_binary_table, read_bytes, to_utf8
from ib_jax.markets import Histogram
from ib_jax.tables import layout
from ib_jax.tables.decimals import (
    MISSING,
    check_decimal,
    decimal_mark,
    is_number,
    number_pattern,
    parse_number,
)
from ib_jax.tables.layout import Header, listed, plain_name, quoted, split_line

PRICE_NAMES = (
    *("price", "prices", "paying_price", "pay_price", "market_price", "clearing_price"),
    *("win_price", "winning_price", "hob", "cost", "cpm"),
)
COUNT_NAMES = ("count", "counts", "weight", "weights", "frequency", "freq", "n", "auctions")
_NOT_COUNTS = ("", "id", "index", "row", "round", "user", "time", "timestamp", "date", "bid")
_ONE_COLUMN = "\0"  # A separator that no text has.


class _Rows(NamedTuple):
    """The distinct rows of a file."""

    names: list[str]  # Empty without a header.
    separator: str
    cells: list[list[str]]
    repeats: list[int]
    place: Callable[[int], str]  # Where a distinct row first occurs.


def read_prices(
    path: str | os.PathLike[str],
    *,
    price_column: str | None = None,
    count_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Histogram:
    """The market whose highest other bid is drawn from the prices in a file.

    The file has a column of samples, or prices and counts, with or without a header. Text files
    need no extra; Parquet and xlsx need `logs`.

    Args:
        path: The file.
        price_column: The name of the prices, if it is not a usual one.
        count_column: The name of the counts, or "none" to count each row once.
        decimal: "." or ",", for a file that does not show which.
        encoding: The code page, if it is not Unicode or Windows-1252.
    """
    check_decimal(decimal)
    source = str(path)
    aliases: dict[str, tuple[str, ...]] = {
        "price": (price_column,) if price_column else PRICE_NAMES,
        "count": (count_column,) if count_column else COUNT_NAMES,
    }
    known = {plain_name(name) for names in aliases.values() for name in names}
    data = read_bytes(path)
    if is_binary_table(data):
        rows = _binary_rows(data, source, known)
    else:
        rows = _text_rows(to_utf8(data, source, encoding), source, known, decimal)
    if not rows.cells:
        raise ValueError(f"{source}: has no prices. Give a column of prices, or price and count.")

    positions = _positions(rows, aliases, source, price_column, count_column)
    columns = {
        role: [cells[index] if index < len(cells) else "" for cells in rows.cells]
        for role, index in positions.items()
    }
    every_cell = (cell for column in columns.values() for cell in column)
    decimal = decimal or decimal_mark(every_cell, rows.separator, source)
    numbers = {role: _amounts(cells, role, decimal, rows) for role, cells in columns.items()}

    prices, index = np.unique(numbers["price"], return_inverse=True)
    weights = np.bincount(index, np.asarray(rows.repeats) * numbers.get("count", 1.0))
    if not weights.any():
        raise ValueError(f"{source}: every count is 0. At least one price must have occurred.")
    return Histogram(prices[weights > 0], weights[weights > 0])


def _text_rows(data: bytes, source: str, known: set[str], decimal: str | None) -> _Rows:
    layout.check_line_count(data, source)
    lines = data.decode().split("\n")
    head = layout.first_lines(data)
    header = layout.find_header(layout.line_splits(head), known)
    if header and len(header.names) == 1:
        header = header._replace(separator=_ONE_COLUMN)
    header = header or _unknown_header(head, lines, source, decimal)

    counted = Counter(lines[header.row + 1 :])
    distinct = [line for line in counted if line.strip(' \t\r,;|"`\xa0') and line[:2] != "# "]
    cells = [_cells(line, header.separator) for line in distinct]
    names = header.names

    def place(index: int) -> str:
        return f"{source}, line {lines.index(distinct[index], header.row + 1) + 1}"

    width = len(names) or (len(cells[0]) if cells else 0)
    for index, row in enumerate(cells):
        if len(row) > width:
            raise ValueError(
                f"{place(index)}: {quoted(distinct[index])} has {len(row)} cells, expected "
                f"{width}. If numbers hold commas, quote them or separate cells by semicolons."
            )
    return _Rows(names, header.separator, cells, [counted[line] for line in distinct], place)


def _cells(line: str, separator: str) -> list[str]:
    if separator == _ONE_COLUMN:
        return [line.strip().strip('"')]
    cells = line.replace('"', "").split() if separator == " " else split_line(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _unknown_header(head: list[str], lines: list[str], source: str, decimal: str | None) -> Header:
    """The layout of a file with no usual column name, taken from its first row of numbers."""
    for row, line in enumerate(head):
        separator = next((mark for mark in ";\t|," if mark in line), " ")
        cells = _cells(line, separator)
        if not cells or not all(is_number(cell) or _is_failed_number(cell) for cell in cells):
            continue
        above = next((line for line in reversed(head[:row]) if line.strip()), "").lstrip("# ")
        names = _cells(above, separator)
        if len(cells) == 1 and separator in ", " and not line.rstrip().endswith(","):
            return Header(row - 1, _ONE_COLUMN, [])
        if len(names) == len(cells):
            return Header(row - 1, separator, names)
        if separator == "," and _commas_are_decimal(lines[row:], names, source, decimal):
            separator = _ONE_COLUMN
        return Header(row - 1, separator, [])

    shown = next((line.strip() for line in head if line.strip()), None)
    if shown is None:
        raise ValueError(f"{source}: is empty. Give a column of prices, or price and count.")
    raise ValueError(
        f"{source}: found no column of prices; the file starts {quoted(shown)}. "
        "Call the column 'price', or name it with --price-column."
    )


def _is_failed_number(cell: str) -> bool:
    """Such a cell, in the first row, must be refused as data and not skipped as a title."""
    return bool(re.fullmatch(r"(?i)-?inf(inity)?|#[\w/]+[!?]", cell)) or cell.lower() in MISSING[1:]


def _commas_are_decimal(
    lines: list[str], above: list[str], source: str, decimal: str | None
) -> bool:
    """Whether headerless lines such as 12,5 are one sample each rather than price and count."""
    pairs = [line.strip().split(",") for line in lines if line.strip()]
    if not all(re.match(number_pattern(","), ",".join(pair)) for pair in pairs):
        return False
    if decimal:
        return decimal == ","
    if any(len(pair) == 2 and re.match(r"0\d", pair[1]) for pair in pairs):
        return True
    if len({pair[0] for pair in pairs if len(pair) == 2}) == len(pairs):
        return False  # Each price is listed once, as in a histogram.
    if len(above) == 1:
        return True  # The header of one column.
    raise ValueError(
        f"{source}: {quoted(','.join(pairs[0]))} is ambiguous: it may be one price with a decimal "
        "comma, or a price and a count. Pass --decimal , for the first or --decimal . for the "
        "second, or add a header."
    )


def _binary_rows(data: bytes, source: str, known: set[str]) -> _Rows:
    require("polars", "logs")
    from ib_jax.tables.read import binary_table

    def choose(_: str, names: list[str]) -> dict[str, int]:
        usual = [i for i, name in enumerate(names) if plain_name(name) in known]
        return {str(i): i for i in (usual if usual and len(names) > 2 else range(len(names)))}

    table = binary_table(data, source, "prices", known, choose)
    cells, repeats, first = table.distinct_rows()
    names = [name for i, name in enumerate(table.names) if str(i) in table]
    return _Rows(
        names if any(names) else [], "", cells, repeats, lambda index: table.place(first[index])
    )


def _positions(
    rows: _Rows,
    aliases: dict[str, tuple[str, ...]],
    source: str,
    price_column: str | None,
    count_column: str | None,
) -> dict[str, int]:
    names, width = rows.names, len(rows.names) or len(rows.cells[0])
    found = layout.find_columns(names, aliases, source)
    for role, name in (("price", price_column), ("count", count_column)):
        if name and name != "none" and role not in found:
            has = f"its columns are {listed(names)}" if names else "it has no header"
            raise ValueError(f"{source}: has no column {name!r}; {has}. Check --{role}-column.")

    if "price" not in found:
        if width == 2 and (not names or "count" in found):
            count = found.get("count", 1)
            return {"price": 1 - count} | ({} if count_column == "none" else {"count": count})
        if width == 1 and not found:
            return {"price": 0}
        raise ValueError(
            f"{source}: cannot tell which of its {width} columns holds the prices. "
            "Call it 'price' in a header, or name it with --price-column."
        )

    if width == 2 and "count" not in found and count_column is None:
        other = 1 - found["price"]
        numeric = all(len(cells) == 2 and is_number(cells[other]) for cells in rows.cells)
        name = plain_name(names[other])
        if numeric and name not in _NOT_COUNTS and not name.endswith("id"):
            raise ValueError(
                f"{source}: the column {quoted(names[other])} is ambiguous: it may count the "
                "prices. Name it with --count-column if so, or else pass --count-column none."
            )
    return found


def _amounts(cells: Sequence[str], role: str, decimal: str, rows: _Rows) -> np.ndarray:
    amounts = np.array([parse_number(cell, decimal) for cell in cells], dtype=float)
    bad = np.flatnonzero(~((amounts >= 0) & (amounts <= np.finfo(np.float32).max)))
    if bad.size:
        cell = cells[bad[0]]
        raise ValueError(
            f"{rows.place(bad[0])}: the {role} is {quoted(cell) if cell else 'empty'}, expected a "
            f"number of at least 0 with {decimal!r} as its decimal mark. Correct or remove the row."
        )
    return amounts
