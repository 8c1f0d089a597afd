"""The distinct rows of a table as text. A text file needs no Polars."""

import os
from collections import Counter
from collections.abc import Callable, Collection
from typing import NamedTuple

from ib_jax._core.extras import require
from ib_jax.files.text import is_binary_table, read_bytes, to_utf8
from ib_jax.tables import layout


class Rows(NamedTuple):
    """The distinct rows of a file."""

    names: list[str]  # Empty strings without a header.
    separator: str
    cells: list[list[str]]
    repeats: list[int]
    place: Callable[[int], str]  # Where a distinct row first occurs.


def read_rows(
    path: str | os.PathLike[str],
    label: str,
    known: Collection[str],
    decimal: str | None,
    encoding: str | None,
) -> Rows:
    """Reads a file, whatever its suffix. The arguments are those of `read_table`."""
    source, data = str(path), read_bytes(path)
    if is_binary_table(data):
        return _binary_rows(data, source, label, known)
    data = to_utf8(data, source, encoding)
    row, separator, names = layout.text_header(data, source, known, decimal)
    lines = data.decode().split("\n")
    counted = Counter(lines[row + 1 :])
    distinct = [line for line in counted if line.strip(' \t\r,;|"`\xa0') and line[:2] != "# "]
    cells = [layout.split_line(line, separator) for line in distinct]

    def place(index: int) -> str:
        return f"{source}, line {lines.index(distinct[index], row + 1) + 1}"

    for index, found in enumerate(cells):
        if len(found) > len(names):
            layout.refuse_long_row(place(index), len(names), separator)
    return Rows(names, separator, cells, [counted[line] for line in distinct], place)


def _binary_rows(data: bytes, source: str, label: str, known: Collection[str]) -> Rows:
    pl = require("polars", "logs")
    from ib_jax.tables.read import binary_table

    def choose(_: str, names: list[str]) -> dict[str, int]:
        usual = [i for i, name in enumerate(names) if layout.plain_name(name) in known]
        return {str(i): i for i in (usual if usual and len(names) > 2 else range(len(names)))}

    table = binary_table(data, source, label, known, choose)
    roles = list(choose(source, table.names))
    groups = (
        table.frame.select(pl.col(roles).cast(pl.String).fill_null(""))
        .with_row_index("first")
        .group_by(roles, maintain_order=True)
        .agg(pl.len(), pl.col("first").first())
    )
    return Rows(
        [table.names[int(role)] for role in roles],
        "",
        [list(row) for row in groups.select(roles).iter_rows()],
        groups["len"].to_list(),
        lambda index: table.place(groups["first"][int(index)]),
    )
