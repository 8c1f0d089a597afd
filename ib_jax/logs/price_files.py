"""Price files: a column of samples, or prices and their counts."""

import os
from collections.abc import Sequence

import numpy as np

from ib_jax.markets import Histogram
from ib_jax.tables.decimals import check_decimal, decimal_mark, is_number, parse_number
from ib_jax.tables.layout import find_columns, known_names, plain_name
from ib_jax.tables.messages import listed, quoted
from ib_jax.tables.plain import Rows, read_rows

PRICE_NAMES = (
    *("price", "prices", "paying_price", "pay_price", "market_price", "clearing_price"),
    *("win_price", "winning_price", "hob", "cost", "cpm"),
)
COUNT_NAMES = ("count", "counts", "weight", "weights", "frequency", "freq", "n", "auctions")
_NOT_COUNTS = ("", "id", "index", "row", "round", "user", "time", "timestamp", "date", "bid")


def read_prices(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    price_column: str | None = None,
    count_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Histogram:
    """The market whose highest other bid is drawn from the prices in a file.

    The file has a column of samples, or prices and counts, with or without a header. Delimited
    text needs no extra; Parquet, xlsx, JSON Lines and zstd need `logs`.

    Args:
        path: The file, or a folder, a pattern or a list of files, whose prices are pooled.
        price_column: The name of the prices if it is not a usual one, or their place from "1".
        count_column: The name of the counts, or "none" to count each row once.
        decimal: "." or ",", for a file that does not show which.
        encoding: The code page, if it is not Unicode or Windows-1252.
    """
    check_decimal(decimal)
    aliases: dict[str, tuple[str, ...]] = {
        "price": (price_column,) if price_column else PRICE_NAMES,
        "count": (count_column,) if count_column else COUNT_NAMES,
    }
    prices, weights = [], []
    for rows in read_rows(path, "prices", known_names(aliases), decimal, encoding):
        if not rows.cells:
            continue
        positions = _positions(rows, aliases, price_column, count_column)
        columns = {role: [cells[i] for cells in rows.cells] for role, i in positions.items()}
        every_cell = (cell for column in columns.values() for cell in column)
        mark = decimal or decimal_mark(every_cell, rows.separator, rows.source)
        numbers = {role: _amounts(cells, role, mark, rows) for role, cells in columns.items()}
        prices.append(numbers["price"])
        weights.append(np.asarray(rows.repeats) * numbers.get("count", 1.0))
    if not prices:
        raise ValueError(
            f"{rows.source}: has no prices. Give a column of them, or price and count."
        )

    levels, index = np.unique(np.concatenate(prices), return_inverse=True)
    totals = np.bincount(index, np.concatenate(weights))
    if not totals.any():
        raise ValueError(f"{rows.source}: every count is 0. At least one price must have occurred.")
    return Histogram(levels[totals > 0], totals[totals > 0])


def _positions(
    rows: Rows,
    aliases: dict[str, tuple[str, ...]],
    price_column: str | None,
    count_column: str | None,
) -> dict[str, int]:
    names, width = rows.names if any(rows.names) else [], len(rows.names)
    source = rows.source
    found = find_columns(rows.names, aliases, source)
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
            "Call it 'price' in a header, or give its name or number with --price-column."
        )

    if width == 2 and names and "count" not in found and count_column is None:
        other = 1 - found["price"]
        numeric = all(is_number(cells[other]) for cells in rows.cells)
        name = plain_name(names[other])
        if numeric and name not in _NOT_COUNTS and not name.endswith("id"):
            raise ValueError(
                f"{source}: the column {quoted(names[other])} is ambiguous: it may count the "
                "prices. Name it with --count-column if so, or else pass --count-column none."
            )
    return found


def _amounts(cells: Sequence[str], role: str, decimal: str, rows: Rows) -> np.ndarray:
    amounts = np.array([parse_number(cell, decimal) for cell in cells], dtype=float)
    bad = np.flatnonzero(~((amounts >= 0) & (amounts <= np.finfo(np.float32).max)))
    if bad.size:
        cell = cells[bad[0]]
        raise ValueError(
            f"{rows.place(bad[0])}: the {role} is {quoted(cell) if cell else 'empty'}, expected a "
            f"number of at least 0 with {decimal!r} as its decimal mark. Correct or remove the row."
        )
    return amounts
