"""The distinct rows of tables, as text. Delimited text needs no Polars."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from ib_jax._core.extras import require
from ib_jax.tables import layout
from ib_jax.tables.decimals import exact_text
from ib_jax.tables.delimited import Section, is_blank, sections
from ib_jax.tables.sources import expand


class Rows(NamedTuple):
    """The distinct rows of one table."""

    source: str
    names: list[str]  # Empty strings without a header.
    separator: str
    cells: list[list[str]]
    repeats: list[int]
    place: Callable[[int], str]  # Where a distinct row first occurs.


def read_rows(
    source: Any, label: str, known: Collection[str], decimal: str | None, encoding: str | None
) -> Iterator[Rows]:
    """The tables in some files, whatever their suffixes. `read_tables` describes the arguments."""
    for path in expand(source):
        data, is_delimited = layout.load(path, encoding)
        if not is_delimited:
            yield _typed_rows(data, path, label, known)
            continue
        header = layout.text_header(data, path, known, decimal)
        body = layout.line_offset(data, header.row + 1)
        data = data[:body] + re.sub(rb"(?m)^# .*", b"", data[body:])
        yield from (_text_rows(section, path) for section in sections(data, header, path, known))


def _text_rows(section: Section, source: str) -> Rows:
    row, separator, names = section.header
    lines = section.data.decode().split("\n")
    counted = Counter(lines[row + 1 :])
    distinct = [line for line in counted if not is_blank(line)]
    padding = [""] * len(names)
    cells = [(layout.split_line(line, separator) + padding)[: len(names)] for line in distinct]

    def place(index: int) -> str:
        return f"{source}, line {section.lines_before + lines.index(distinct[index], row + 1) + 1}"

    return _trimmed(Rows(source, names, separator, cells, [counted[x] for x in distinct], place))


def _typed_rows(data: bytes, source: str, label: str, known: Collection[str]) -> Rows:
    pl = require("polars", "logs")
    from ib_jax.tables.read import typed_table

    def choose(_: str, names: list[str]) -> dict[str, int]:
        usual = [i for i, name in enumerate(names) if layout.plain_name(name) in known]
        return {str(i): i for i in (usual if usual and len(names) > 2 else range(len(names)))}

    table = typed_table(data, source, label, known, choose)
    roles = list(choose(source, table.names))
    groups = (
        table.frame.with_row_index("first")
        .group_by(roles, maintain_order=True)
        .agg(pl.len(), pl.col("first").first())
    )
    names = [table.names[int(role)] for role in roles]
    cells = [[exact_text(cell) or "" for cell in row] for row in groups.select(roles).iter_rows()]
    repeats, first = groups["len"].to_list(), groups["first"].to_list()
    return _trimmed(Rows(source, names, "", cells, repeats, lambda row: table.place(first[row])))


def _trimmed(rows: Rows) -> Rows:
    """Without the columns at the end that have neither a name nor a cell."""
    width = len(rows.names)
    while width > 1 and not any(row[width - 1] for row in (rows.names, *rows.cells)):
        width -= 1
    return rows._replace(names=rows.names[:width], cells=[row[:width] for row in rows.cells])
