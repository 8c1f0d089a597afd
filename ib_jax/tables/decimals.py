"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5 €.

The patterns mean the same to Python's `re` and to Polars.
"""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from ib_jax.tables.messages import quoted

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "<na>", "\\n", "-")
PADDING = r"[\s'\u2019$€£¥]"
TWO_NUMBERS = rf"[0-9]{PADDING}+([0-9][0-9]?([^0-9]|$)|[0-9]{{4}})"  # No group of thousands.
AMBIGUOUS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


def thousands_mark(decimal: str) -> str:
    """The mark that groups digits where `decimal` is the decimal mark."""
    return "," if decimal == "." else "."


def number_pattern(decimal: str) -> str:
    """Matches a whole number or fraction, once `PADDING` is removed."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands_mark(decimal)}][0-9]{{3}})+)"
    return rf"^[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


_PADDING, _TWO_NUMBERS = re.compile(PADDING), re.compile(TWO_NUMBERS)
_NUMBER = {mark: re.compile(number_pattern(mark)) for mark in ".,"}


def parse_number(cell: str, decimal: str) -> float | None:
    """The number in a cell, or None if it holds anything else."""
    bare = _PADDING.sub("", unicodedata.normalize("NFKC", cell))
    if not _NUMBER[decimal].match(bare) or _TWO_NUMBERS.search(cell):
        return None
    return float(bare.replace(thousands_mark(decimal), "").replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def exact_text(cell: object) -> str | None:
    """A typed cell as text. A number gets no decimal mark, so that it reads the same under both."""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat()
    if not isinstance(cell, float | np.floating | Decimal):
        return None if cell is None else str(cell)
    if not math.isfinite(cell):
        return None if math.isnan(cell) else str(cell)
    if cell == int(cell) and (abs(int(cell)) < 2**53 or isinstance(cell, Decimal)):
        return str(int(cell))
    sign, digits, exponent = Decimal(str(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent:+}"


def check_decimal(decimal: str | None) -> None:
    """Refuses anything but a point, a comma or None."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal: got {decimal!r}, expected '.' or ','.")


def decimal_mark(cells: Iterable[str], separator: str, source: str) -> str:
    """The decimal mark, from the first cell that can be read in only one way.

    Where all are like 1,234 it is the usual mark for the separator, if that is the one they have.
    """
    doubtful = None
    for cell in cells:
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        if point != comma and thousands_mark("," if separator == ";" else ".") in cell:
            doubtful = cell
    if doubtful is not None:
        raise ValueError(
            f"{source}: {quoted(doubtful)} is ambiguous: the mark may be a decimal mark or may "
            "group thousands. Name the decimal mark with --decimal . or --decimal ,"
        )
    return "," if separator == ";" else "."
