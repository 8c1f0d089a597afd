"""The table in a workbook, with each cell's own type and value. Needs Polars and fastexcel."""

import io
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from typing import Any

import polars as pl

from ib_jax._core.extras import require
from ib_jax.files import text
from ib_jax.tables import layout
from ib_jax.tables.decimals import exact_text
from ib_jax.tables.layout import Header
from ib_jax.tables.messages import gist, listed

# The reader holds a sheet's whole rectangle, at 32 bytes a cell, however few of them are filled.
MAX_BLANK_CELLS = 20_000_000

_QUIET = logging.NullHandler()
_ERROR = re.compile(rb"""( t=["'])e(["'])(?=[^<>]*>)""")
_UNCALCULATED = re.compile(
    rb'(<c r="\w+")(?: s="\d+"| t="n")*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_sheet(
    data: bytes, name: str, label: str, known: Collection[str]
) -> tuple[Header, Callable[[int], pl.Series]]:
    """The header of the sheet that holds the table, and a function that gives its columns."""
    fastexcel = require("fastexcel", "logs")
    logging.getLogger("fastexcel").addHandler(_QUIET)  # Or it prints a line for each empty column.
    try:
        book = fastexcel.read_excel(_checked(data, name) if data.startswith(text.ZIP) else data)
        sheet, header = _find_sheet(book, name, label, known)
        words, numbers, truths = (
            _load(book, sheet, dtypes=dtype).to_polars()[header.row + 1 :]
            for dtype in ("string", "float", "boolean")
        )
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise ValueError(
            f"{name}: the workbook cannot be read ({gist(error)}). Save it again as xlsx or CSV."
        ) from None

    def column(index: int) -> pl.Series:
        cells, values = words.to_series(index), numbers.to_series(index)
        # Text is read as a float too, if it looks like one, but never as a truth value.
        is_number = truths.to_series(index).is_not_null() & ~cells.is_in(["true", "false"])
        if (is_number | cells.is_null()).all():
            return values
        rows = is_number.arg_true()
        cells = cells.scatter(rows, pl.Series(map(exact_text, values[rows]), dtype=pl.String))
        return cells.str.replace("^(?:1899-12-31|1904-01-01) ", "")  # A time of day has day 0.

    return header, column


def _checked(data: bytes, name: str) -> bytes:
    """The workbook within its limits, with errors as text: the reader takes them for blanks."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        text.check_unpacked(sum(item.file_size for item in archive.infolist()), len(data), name)
        members = {member: archive.read(member) for member in archive.namelist()}
    changed = {}
    for member, xml in members.items():
        if b"sheetData" in xml:
            _check_extent(xml, name)
            mended = _UNCALCULATED.sub(rb'\1 t="str"><v>#UNCALCULATED!</v></c>', xml)
            if (mended := _ERROR.sub(rb"\1str\2", mended)) != xml:
                changed[member] = mended
    if not changed:
        return data
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for member, xml in (members | changed).items():
            archive.writestr(member, xml)
    return buffer.getvalue()


def _check_extent(xml: bytes, name: str) -> None:
    columns = re.findall(rb""" r=["']([A-Z]+)\d+["'][^>]*(?<!/)>""", xml)
    last = re.match(rb"""(?s).* r=["'][A-Z]+(\d+)["'][^>]*(?<!/)>""", xml)
    letters = max(set(columns), key=lambda column: (len(column), column), default=b"A")
    width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
    if last and width * int(last[1]) - len(columns) > MAX_BLANK_CELLS:
        raise ValueError(
            f"{name}: a sheet reaches column {letters.decode()} and row {int(last[1]):,}, above "
            f"the limit of {MAX_BLANK_CELLS:,} blank cells. Delete stray cells, or save as CSV."
        )


def _load(book: Any, sheet: str, **options: Any) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, **options)


def _find_sheet(book: Any, name: str, label: str, known: Collection[str]) -> tuple[str, Header]:
    ranks, tops = {}, {}
    for sheet in book.sheet_names:
        top = _load(book, sheet, n_rows=layout.MAX_TITLE_ROWS + 1, dtypes="string")
        cells = [[(cell or "").strip() for cell in row] for row in top.to_polars().iter_rows()]
        if rows := [Header(row, "", names) for row, names in enumerate(cells) if any(names)]:
            is_known = layout.find_header(rows, known) is not None
            has_data = is_known or any(layout.is_value(cell) for row in cells for cell in row)
            is_shown = top.visible == "visible" or sheet.lower() == label
            is_named = label.rstrip("s") in sheet.lower()
            tops[sheet], ranks[sheet] = rows, (has_data, is_shown, is_known, is_named)
    if not ranks:
        raise ValueError(f"{name}: is empty. Export it again.")
    sheets = [sheet for sheet in ranks if ranks[sheet] == max(ranks.values())]
    if len(sheets) > 1:
        raise ValueError(
            f"{name}: the sheets {listed(sheets)} could each hold the {label}. "
            f"Call only the right one {label!r}."
        )
    rows = tops[sheets[0]]
    return sheets[0], layout.checked(layout.find_header(rows, known), rows, name)
