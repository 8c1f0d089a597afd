"""CSV, Parquet, workbooks and data frames as one kind of table. Needs Polars."""

import dataclasses
import io
import logging
import os
import zipfile
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import polars as pl

from ib_jax._core.extras import require
from ib_jax.files import text
from ib_jax.tables import layout
from ib_jax.tables.layout import Header
from ib_jax.tables.messages import listed, quoted

# Given a table's name and its column names, the position of each column to keep, by role.
Choose = Callable[[str, list[str]], dict[str, int]]

SPACE = ' \t\r\n\xa0\ufeff"`'  # The backticks are those of a table pasted from Markdown.
_QUIET = logging.NullHandler()
_ROW = "row number"
_OVERFLOW = "overflow"


@dataclasses.dataclass(frozen=True)
class Table:
    """The chosen columns of a table, named by role, without its blank rows."""

    source: str
    names: list[str]  # Of every column, as written.
    frame: pl.DataFrame
    separator: str = ""  # Empty unless the table was text.
    is_padded: bool = True  # False if no cell can need trimming, which saves passes over them.
    blank_rows: int = 0

    def __contains__(self, role: str) -> bool:
        return role in self.frame.columns

    def __len__(self) -> int:
        return self.frame.height

    def trimmed(self, cells: pl.Series) -> pl.Series:
        """A column as text, without spaces or quotation marks around its cells."""
        cells = cells.cast(pl.String)
        return cells.str.strip_chars(SPACE) if self.is_padded else cells

    def place(self, index: int) -> str:
        """Where a row is, as an editor or a spreadsheet numbers it."""
        unit = "line" if self.separator else "row"
        return f"{self.source}, {unit} {self.frame[_ROW][int(index)]}"

    def refuse(self, role: str, index: int, expected: str) -> NoReturn:
        """Raises the error for one bad cell."""
        cell = self.frame[role][int(index)]
        shown = "empty" if cell is None or not str(cell).strip() else quoted(cell)
        raise ValueError(f"{self.place(index)}: {role} is {shown}, expected {expected}")


def read_table(
    source: Any, label: str, known: Collection[str], choose: Choose, encoding: str | None = None
) -> Table:
    """Reads a file, whatever its suffix, or a data frame.

    Args:
        source: A path, a Polars, pandas or Arrow table, or a dict of columns.
        label: What the table holds. It names a frame in messages and picks a workbook's sheet.
        known: The plain column names by which the header is recognised.
        choose: Picks the columns.
        encoding: The code page of a text file.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, label, choose)
    name, data = str(source), text.read_bytes(source)
    if text.is_binary_table(data):
        return binary_table(data, name, label, known, choose)

    data = text.to_utf8(data, name, encoding)
    header = layout.text_header(data, name, known, ".")
    positions = choose(name, header.names)
    data = _with_numbered_header(data, header)
    return _from_csv(data, name, header, positions)


def binary_table(
    data: bytes, name: str, label: str, known: Collection[str], choose: Choose
) -> Table:
    """The table in the bytes of a Parquet file or a workbook."""
    if not data.startswith(text.PARQUET):
        return _from_workbook(data, name, label, known, choose)
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        layout.check_row_count(scan.select(pl.len()).collect().item(), name)
        return _from_frame(scan, name, choose)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise ValueError(
            f"{name}: the Parquet file is damaged or cut short ({_gist(error)}). Export it again."
        ) from None


def _gist(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:200]


def _with_numbered_header(data: bytes, header: Header) -> bytes:
    """The rows under a header of our own, one cell too wide so that long rows show up."""
    start = 0
    for _ in range(header.row + 1):
        start = data.find(b"\n", start) + 1 or len(data)
    names = [*map(str, range(len(header.names))), _OVERFLOW]
    return b"".join([header.separator.join(names).encode(), b"\n", memoryview(data)[start:]])


def _from_csv(data: bytes, name: str, header: Header, positions: dict[str, int]) -> Table:
    # A quotation mark inside a cell, as in 5" screen, opens nothing.
    openings = (f'{header.separator}"'.encode(), f'{header.separator} "'.encode(), b'\n"')
    has_quotes = b'"' in data and any(opening in data for opening in openings)
    try:
        frame = pl.read_csv(
            data,
            separator=header.separator,
            quote_char='"' if has_quotes else None,
            columns=[*sorted(set(positions.values())), len(header.names)],
            infer_schema=False,
            truncate_ragged_lines=True,
        )
    except pl.exceptions.PolarsError as error:
        raise ValueError(
            f"{name}: is not well-formed CSV ({_gist(error)}). Look for an unclosed quotation mark."
        ) from None

    first_line = header.row + 2
    if frame[_OVERFLOW].null_count() < frame.height:
        long_rows = (frame[_OVERFLOW].str.strip_chars(SPACE) != "").arg_true()
        if long_rows.len():
            place = f"{name}, line {long_rows[0] + first_line}"
            layout.refuse_long_row(place, len(header.names), header.separator)
    chosen = frame.select(**{role: pl.col(str(index)) for role, index in positions.items()})
    is_padded = any(mark.encode()[:1] in data for mark in set(SPACE) - {header.separator, *"\r\n"})
    return _tidy(Table(name, header.names, chosen, header.separator, is_padded), first_line)


def _from_frame(frame: Any, name: str, choose: Choose) -> Table:
    if isinstance(frame, Mapping) or hasattr(frame, "iloc"):
        keys = list(frame.keys())
        names = [str(key) for key in keys]
        columns = {role: _series(frame[keys[i]]) for role, i in choose(name, names).items()}
        if len({column.len() for column in columns.values()}) > 1:
            raise ValueError(f"{name}: its columns differ in length. Give one entry for each row.")
        chosen = pl.DataFrame(columns)
    elif isinstance(frame, pl.LazyFrame | pl.DataFrame) or hasattr(frame, "__arrow_c_stream__"):
        lazy = frame.lazy() if hasattr(frame, "lazy") else pl.DataFrame(frame).lazy()
        names = lazy.collect_schema().names()
        chosen = lazy.select(
            **{role: pl.nth(i) for role, i in choose(name, names).items()}
        ).collect()
    else:
        raise ValueError(
            f"{name}: got a {type(frame).__name__}. Give a path, a data frame or a dict of columns."
        )
    layout.check_row_count(chosen.height, name)
    return _tidy(Table(name, names, chosen), first_row=1)


def _series(column: Any) -> pl.Series:
    if hasattr(column, "iloc"):
        try:
            return pl.Series(column)
        except (ImportError, TypeError, ValueError):  # No PyArrow, or cells of mixed types.
            cells = column.astype(object).where(column.notna(), None)
            return pl.Series(
                [None if cell is None else str(cell) for cell in cells], dtype=pl.String
            )
    return pl.Series(column.__array__() if hasattr(column, "devices") else column, strict=False)


def _from_workbook(
    data: bytes, name: str, label: str, known: Collection[str], choose: Choose
) -> Table:
    fastexcel = require("fastexcel", "logs")
    logging.getLogger("fastexcel").addHandler(_QUIET)  # Or it prints a line for each empty column.
    try:
        if data.startswith(text.ZIP):
            _check_archive(data, name)
        book = fastexcel.read_excel(data)
        sheet, header = _find_sheet(book, name, label, known)
        below = header.row + 1
        frame = pl.DataFrame()
        if len(_top_rows(book, sheet, below + 1)) > below:
            rows = book.load_sheet(sheet, header_row=None, skip_rows=below, schema_sample_rows=None)
            frame = rows.to_polars()
    except (fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{name}: the workbook cannot be read ({_gist(error)}). Save it again as xlsx or CSV."
        ) from None
    chosen = pl.DataFrame(
        {
            role: frame.to_series(index) if frame.width else pl.Series(dtype=pl.String)
            for role, index in choose(name, header.names).items()
        }
    )
    return _tidy(Table(name, header.names, chosen), header.row + 2)


def _check_archive(data: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith(("xl/", "content.xml")) for member in members):
        raise ValueError(f"{name}: is a zip archive, not a workbook. Unzip it first.")
    if sum(member.file_size for member in members) > text.MAX_BYTES:
        raise ValueError(
            f"{name}: unpacks to more than the limit of {text.MAX_BYTES:,} bytes. Save it as CSV."
        )


def _top_rows(book: Any, sheet: str, count: int) -> list[list[str]]:
    top = book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=count, dtypes="string")
    return [[(cell or "").strip() for cell in row] for row in top.to_polars().iter_rows()]


def _find_sheet(book: Any, name: str, label: str, known: Collection[str]) -> tuple[str, Header]:
    headers, unnamed = {}, {}
    for sheet in book.sheet_names:
        top = _top_rows(book, sheet, layout.MAX_TITLE_ROWS + 1)
        rows = [Header(row, "", cells) for row, cells in enumerate(top) if any(cells)]
        if header := layout.find_header(rows, known):
            headers[sheet] = header
        elif rows:
            unnamed[sheet] = layout.guess_header(rows, name)
    headers = headers or unnamed
    sheets = [sheet for sheet in headers if label.rstrip("s") in sheet.lower()] or list(headers)
    if not sheets:
        raise ValueError(f"{name}: is empty. Export it again, with a header row.")
    if len(sheets) > 1:
        raise ValueError(
            f"{name}: the sheets {listed(sheets)} could each hold the {label}. "
            f"Call only the right one {label!r}."
        )
    return sheets[0], headers[sheets[0]]


def _tidy(table: Table, first_row: int) -> Table:
    """Numbers the rows, drops the blank ones, and leaves only plain column types."""
    frame = table.frame
    for role, dtype in frame.schema.items():
        if dtype.is_nested() or dtype == pl.Object:
            raise ValueError(f"{table.source}: {role} holds nested values. Give one value a row.")
        if dtype in (pl.Categorical, pl.Enum, pl.Null):
            frame = frame.with_columns(pl.col(role).cast(pl.String))
        elif dtype.is_float():
            frame = frame.with_columns(pl.col(role).fill_nan(None))

    blank = frame = frame.with_row_index(_ROW, offset=first_row)
    for role, dtype in frame.drop(_ROW).schema.items():
        cells = blank[role]
        is_blank = (
            (table.trimmed(cells) == "").fill_null(True) if dtype == pl.String else cells.is_null()
        )
        blank = blank.filter(is_blank)
    if blank.height:
        frame = frame.filter(~pl.col(_ROW).is_in(blank[_ROW].implode()))
    return dataclasses.replace(table, frame=frame, blank_rows=blank.height)
