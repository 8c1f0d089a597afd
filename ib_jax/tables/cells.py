"""A table's columns as numbers, flags and names. Needs Polars."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from ib_jax.tables import decimals
from ib_jax.tables.read import SPACE, Table

_YES = ("1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero")
_NO = ("0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso")
_EVIDENCE = 1000


def numbers(table: Table, role: str, decimal: str | None, like: Sequence[str] = ()) -> np.ndarray:
    """A column as floats, NaN where missing. The columns `like` it may show its decimal mark."""
    cells = table.frame[role]
    if cells.dtype.is_numeric():
        return cells.cast(pl.Float64).to_numpy()
    if cells.dtype != pl.String:
        raise ValueError(f"{table.source}: {role} holds {cells.dtype} values, expected numbers.")

    decimal = decimal or _decimal_mark(table, [role, *like])
    values = _floats(cells, decimal)
    odd = (values.is_null() & cells.is_not_null()).arg_true()
    if odd.len():
        bare = cells.gather(odd).str.normalize("NFKC").str.replace_all(decimals.PADDING + '|"', "")
        valid = bare.str.contains(decimals.number_pattern(decimal))
        valid &= ~cells.gather(odd).str.contains(decimals.TWO_NUMBERS)
        bad = odd.filter(~valid & ~bare.str.to_lowercase().is_in(decimals.MISSING))
        if bad.len():
            table.refuse(
                role,
                bad[0],
                f"a number with {decimal!r} as its decimal mark. Correct it, or see --decimal.",
            )
        bare = bare.str.replace_all(decimals.thousands_mark(decimal), "", literal=True)
        values = values.scatter(odd, _floats(bare, decimal))
    return values.to_numpy()


def amounts(table: Table, role: str, decimal: str | None, like: Sequence[str] = ()) -> np.ndarray:
    """A column of money: NaN where it is missing, which logs also write as -1."""
    values = numbers(table, role, decimal, like)
    bad = np.flatnonzero(((values < 0) & (values != -1)) | (values > np.finfo(np.float32).max))
    if bad.size:
        table.refuse(role, bad[0], "a finite amount of at least 0. Correct the row.")
    return np.where(values == -1, np.nan, values)


def flags(table: Table, role: str, yes: Sequence[str] = (), no: Sequence[str] = ()) -> np.ndarray:
    """A column of yes and no, in the usual words or in these."""
    cells = table.frame[role]
    words = {
        cell: re.sub(r"[.,]0+$", "", str(cell).strip(SPACE).lower())
        for cell in cells.unique().head(_EVIDENCE).drop_nulls()
    }
    true = [cell for cell, word in words.items() if word in (*_YES, *yes)]
    false = [cell for cell, word in words.items() if word in (*_NO, *no)]
    is_true = _is_any(cells, true)
    known = is_true | _is_any(cells, false) | (cells.is_null() & ("" in no))
    if not known.all():
        table.refuse(
            role, known.arg_min() or 0, "1 or 0, true or false, yes or no. Correct the row."
        )
    return is_true.to_numpy()


def names(table: Table, role: str) -> pl.Series:
    """A column of identifiers as text, null where it is empty. Leading zeros count."""
    cells = table.frame[role]
    if cells.dtype.is_float():
        inexact = (cells.abs() >= 2 ** (53 if cells.dtype == pl.Float64 else 24)).arg_true()
        if inexact.len():
            table.refuse(role, inexact[0], "an exact id, but it was rounded. Store ids as text.")
        cells = cells.cast(pl.String).str.strip_suffix(".0")
    elif cells.dtype == pl.Binary:
        try:
            cells = cells.cast(pl.String)
        except pl.exceptions.PolarsError:
            cells = cells.bin.encode("hex")
    cells = table.trimmed(cells)
    if (cells.str.len_bytes() != cells.str.len_chars()).any():
        cells = cells.str.normalize("NFC")  # macOS keeps an accent apart from its letter.
    absent = _is_any(cells, ["", "null", "NULL", "\\N"])
    return cells.set(absent, None) if absent.any() else cells


def _is_any(cells: pl.Series, values: list[object]) -> pl.Series:
    # For a few values, comparing is several times as fast as hashing every cell.
    found = pl.repeat(False, cells.len(), eager=True)
    for value in values:
        found = found | cells.eq_missing(value)
    return found


def _floats(cells: pl.Series, decimal: str) -> pl.Series:
    """Plain numbers, quickly. Null for the rest."""
    if decimal == ",":
        grouped = cells.str.contains(".", literal=True).fill_null(False)
        cells = cells.str.replace(",", ".", literal=True).set(grouped, None)
    return cells.cast(pl.Float64, strict=False)


def _decimal_mark(table: Table, roles: Sequence[str]) -> str:
    """The mark of the first of these columns that shows one."""
    columns = [table.frame[role] for role in roles if table.frame.schema.get(role) == pl.String]

    def evidence() -> Iterator[str]:
        for column in columns:
            yield from column.head(_EVIDENCE).drop_nulls()
        for column in columns:
            marked = column.filter(column.str.contains("[.,]")).str.replace_all(
                decimals.PADDING, ""
            )
            yield from marked.filter(~marked.str.contains(decimals.AMBIGUOUS)).head(_EVIDENCE)
            yield from marked.head(_EVIDENCE)

    return decimals.decimal_mark(evidence(), table.separator, table.source)
