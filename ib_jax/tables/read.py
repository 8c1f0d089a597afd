"""Text, JSON Lines, Parquet, workbooks and data frames as one kind of table. Needs Polars."""

import bisect
import contextlib
import dataclasses
import datetime
import io
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import polars as pl

from ib_jax.files import text
from ib_jax.tables import layout
from ib_jax.tables.decimals import exact_text
from ib_jax.tables.delimited import Section, sections
from ib_jax.tables.messages import gist, quoted
from ib_jax.tables.sources import expand, partition
from ib_jax.tables.workbook import read_sheet

# Given a table's name and its column names, the position of each column to keep, by role.
Choose = Callable[[str, list[str]], dict[str, int]]

SPACE = ' \t\r\n\xa0\ufeff"`'  # The backticks are those of a table pasted from Markdown.
_ROW = "row number"
_ANY_ZONE = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"


@dataclasses.dataclass(frozen=True)
class Table:
    """The chosen columns of one or more files, named by role, without their blank rows."""

    source: str
    names: list[str]  # Of every column, as written.
    frame: pl.DataFrame
    separator: str = ""  # Empty unless the table was delimited text.
    is_padded: bool = True  # False if no cell can need trimming, which saves passes over them.
    blank_rows: int = 0
    positions: Mapping[str, int] = dataclasses.field(default_factory=dict)  # Among the names.
    doubts: tuple[str, ...] = ()
    files: tuple[tuple[int, str], ...] = ()  # If several: what each adds to its row numbers.

    def __contains__(self, role: str) -> bool:
        return role in self.frame.columns

    def __len__(self) -> int:
        return self.frame.height

    def having(self, frame: pl.DataFrame) -> "Table":
        """The table with some of its rows, or with changed columns."""
        return dataclasses.replace(self, frame=frame)

    def trimmed(self, cells: pl.Series) -> pl.Series:
        """A column as text, without spaces or quotation marks around its cells."""
        cells = cells.cast(pl.String)
        return cells.str.strip_chars(SPACE) if self.is_padded else cells

    def place(self, index: int) -> str:
        """Where a row is, as an editor or a spreadsheet numbers it."""
        row, files = self.frame[_ROW][int(index)], self.files or ((0, self.source),)
        offset, name = files[bisect.bisect_left(files, (row,)) - 1]
        return f"{name}, {'line' if self.separator else 'row'} {row - offset}"

    def refuse(self, role: str, index: int, expected: str) -> NoReturn:
        """Raises the error for one bad cell."""
        cell = self.frame[role][int(index)]
        shown = "empty" if cell is None or not str(cell).strip() else quoted(cell)
        raise ValueError(f"{self.place(index)}: {role} is {shown}, expected {expected}")


def read_tables(
    source: Any, label: str, known: Collection[str], choose: Choose, encoding: str | None = None
) -> list[Table]:
    """Reads files, whatever their suffixes, or data frames. Those of one layout make one table.

    Args:
        source: A path, a folder, a pattern, a Polars, pandas or Arrow table, a dict of columns,
            or a list of these.
        label: What the table holds. It names a frame in messages and picks a workbook's sheet.
        known: The plain column names by which the header is recognised.
        choose: Picks the columns.
        encoding: The code page of a text file.
    """
    alike: dict[object, list[Table]] = {}
    rows = 0
    for item in expand(source):
        for table in _read(item, label, known, choose, encoding):
            rows += len(table)
            layout.check_row_count(rows, label)
            key = (*table.names, *table.frame.schema.items(), table.separator)
            alike.setdefault(key, []).append(table)
    if not alike:
        raise ValueError(f"{item}: is empty. Export it again.")
    return [_joined(tables) for tables in alike.values()]


def _joined(tables: list[Table]) -> Table:
    if len(tables) == 1:
        return tables[0]
    frames, files, offset = [], [], 0
    for table in filter(len, tables):
        frames.append(table.frame.with_columns(pl.col(_ROW) + offset))
        files.append((offset, table.source))
        offset = frames[-1][_ROW][-1]
    others = len({table.source for table in tables}) - 1
    return dataclasses.replace(
        tables[0],
        source=tables[0].source + f" and {others:,} more" * bool(others),
        frame=pl.concat(frames or [tables[0].frame]),
        is_padded=any(table.is_padded for table in tables),
        blank_rows=sum(table.blank_rows for table in tables),
        doubts=tuple(doubt for table in tables for doubt in table.doubts)[:1],
        files=tuple(files),
    )


def _read(
    item: Any, label: str, known: Collection[str], choose: Choose, encoding: str | None
) -> Iterator[Table]:
    folders = partition(item) if isinstance(item, str) else {}
    last: dict[str, Any] = {}

    def choose_stored(name: str, names: list[str]) -> dict[str, int]:
        stored = set(map(layout.plain_name, names))
        extra = [key for key in folders if any(names) and layout.plain_name(key) not in stored]
        found = choose(name, names + extra)
        if extra:
            with contextlib.suppress(ValueError):  # The file's own columns beat its folders'.
                found |= choose(name, names)
        last.update(names=names + extra, positions=found)
        return {role: index for role, index in found.items() if index < len(names)}

    def completed(table: Table) -> Table:
        constants = {
            role: pl.lit(folders[last["names"][index]], pl.String)
            for role, index in last["positions"].items()
            if role not in table
        }
        return dataclasses.replace(table, frame=table.frame.with_columns(**constants), **last)

    if not isinstance(item, str):
        yield completed(_from_frame(item, label, choose_stored))
        return
    data, is_delimited = layout.load(item, encoding)
    if not is_delimited:
        yield completed(typed_table(data, item, label, known, choose_stored))
    elif data:  # A part with no rows may have no header either.
        for section in sections(data, layout.text_header(data, item, known, "."), item, known):
            yield completed(_from_text(section, item, choose_stored))


def _from_text(section: Section, name: str, choose: Choose) -> Table:
    data, (row, separator, names) = section.data, section.header
    positions = choose(name, names)
    scan = pl.scan_csv(
        data,
        has_header=False,
        skip_lines=row + 1,
        separator=separator,
        quote_char='"' if section.has_quotes else None,
        schema={str(index): pl.String for index in range(len(names))},
        truncate_ragged_lines=True,
        missing_columns="insert",
        extra_columns="ignore",
        raise_if_empty=False,
    )
    with _reading(name, "text"):
        frame = scan.select(**{role: pl.nth(index) for role, index in positions.items()}).collect()
    is_padded = any(mark.encode()[:1] in data for mark in set(SPACE) - {separator, *"\r\n"})
    table = Table(name, names, frame, separator, is_padded, doubts=tuple(section.doubts))
    return _tidy(table, section.lines_before + row + 2)


def typed_table(
    data: bytes, name: str, label: str, known: Collection[str], choose: Choose
) -> Table:
    """The table in the bytes of a Parquet file, a workbook or JSON Lines."""
    if data.startswith(text.PARQUET):
        with _reading(name, "Parquet file"):
            scan = pl.scan_parquet(io.BytesIO(data))
            layout.check_row_count(scan.select(pl.len()).collect().item(), name)
            return _from_frame(scan, name, choose)
    if text.is_binary_table(data):
        header, column = read_sheet(data, name, label, known)
        frame = pl.DataFrame({role: column(i) for role, i in choose(name, header.names).items()})
        # Every other error is refused where it stands, but this one also spells a missing value.
        doubts = tuple(
            f"{name}: {cells.name} has the error #N/A, which counts as empty, in {count:,} rows."
            for cells in frame.select(pl.col(pl.String))
            if (count := (cells == "#N/A").sum())
        )
        return _tidy(Table(name, header.names, frame, doubts=doubts), header.row + 2)
    if b"NaN" in data or b"Infinity" in data:  # Python writes them, although JSON has neither.
        data = re.sub(rb'((?<!\\)": ?)(NaN|-?Infinity)(?=[,}])', rb'\1"\2"', data)
    with _reading(name, "JSON Lines file"):
        types = pl.scan_ndjson(data, infer_schema_length=None).collect_schema()
        # Whole numbers are read as text, since ids may be too long for any type of number.
        schema = {
            key: kind if kind.is_nested() or kind.is_float() else pl.String
            for key, kind in types.items()
        }
        return _from_frame(pl.scan_ndjson(data, schema=schema), name, choose)


@contextlib.contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """Names the file in Polars' errors, and lets it take a zone such as +05:30."""
    is_set = _ANY_ZONE in os.environ
    os.environ.setdefault(_ANY_ZONE, "1")
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise ValueError(
            f"{name}: the {kind} is damaged or cut short ({gist(error)}). Export it again."
        ) from None
    finally:
        if not is_set:
            os.environ.pop(_ANY_ZONE, None)


def _from_frame(frame: Any, name: str, choose: Choose) -> Table:
    if isinstance(frame, pl.LazyFrame):
        names = frame.collect_schema().names()
        chosen = frame.select(**{role: pl.nth(i) for role, i in choose(name, names).items()})
        return _tidy(Table(name, names, chosen.collect()), first_row=1)
    with _reading(name, "table"):
        if not isinstance(frame, Mapping) and not hasattr(frame, "iloc"):
            if not hasattr(frame, "__arrow_c_stream__"):
                raise ValueError(
                    f"{name}: got a {type(frame).__name__}. Give a path, a data frame or a dict "
                    "of columns."
                )
            return _from_frame(pl.DataFrame(frame).lazy(), name, choose)
        if hasattr(frame, "iloc") and set(frame.index.names) - {None, *frame.keys()}:
            frame = frame.reset_index(allow_duplicates=True)
        keys = list(frame.keys())
        names = [str(key) for key in keys]
        columns = {role: _series(frame[keys[i]]) for role, i in choose(name, names).items()}
        if len({column.len() for column in columns.values()}) > 1:
            raise ValueError(f"{name}: its columns differ in length. Give one entry for each row.")
        return _tidy(Table(name, names, pl.DataFrame(columns)), first_row=1)


def _series(column: Any) -> pl.Series:
    if isinstance(column, pl.Series) or hasattr(column, "to_pylist"):
        return pl.Series(column)
    if hasattr(column, "iloc") and column.dtype != object:
        with contextlib.suppress(ImportError, TypeError, ValueError):  # No PyArrow, or an odd type.
            return pl.Series(column)
    if hasattr(column, "iloc"):
        column = column.astype(object).where(column.notna(), None)
    elif hasattr(column, "devices") or isinstance(column, np.ndarray):
        column = np.asarray(column)
        if column.dtype.kind in "Mm":  # Polars lacks most of NumPy's units.
            column = column.astype(f"{column.dtype.kind}8[us]")
        if column.dtype != object:
            return pl.Series(column)
    cells = list(column) if np.iterable(column) and not isinstance(column, str) else [column]
    kinds = set(map(type, cells)) - {type(None)}
    # Polars would cast cells of several types to one, and take every time to the first one's zone.
    if kinds == {int, float} and max(abs(cell or 0) for cell in cells) < 2**53:
        return pl.Series(cells, dtype=pl.Float64, strict=False)
    if len(kinds) == 1 and not issubclass(kinds.pop(), datetime.datetime | np.datetime64):
        with contextlib.suppress(TypeError, OverflowError):
            if (series := pl.Series(cells)).dtype != pl.Object:
                return series
    return pl.Series(map(exact_text, cells), dtype=pl.String)


def _tidy(table: Table, first_row: int) -> Table:
    """Numbers the rows, drops the blank ones, and leaves only plain column types."""
    frame = table.frame
    for role, dtype in frame.schema.items():
        if dtype.is_nested():
            raise ValueError(f"{table.source}: {role} holds nested values. Give one value a row.")
        if dtype == pl.Object:
            frame = frame.with_columns(_series(frame[role].to_list()).alias(role))
        elif dtype in (pl.Categorical, pl.Enum, pl.Null):
            frame = frame.with_columns(pl.col(role).cast(pl.String))
        elif dtype.is_float():
            frame = frame.with_columns(pl.col(role).fill_nan(None))
        elif getattr(dtype, "time_zone", None):
            frame = frame.with_columns(pl.col(role).dt.convert_time_zone("UTC"))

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
