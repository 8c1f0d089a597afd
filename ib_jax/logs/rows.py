"""The rows of the two logs as arrays.

Users are numbered from 0, with -1 for a row that has none. Times are int64 microseconds until
the rows become part of `Logs`.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np

NEVER = 2**61  # Later than any time, with room to add to it.


class AuctionRows(NamedTuple):
    user: np.ndarray
    time: np.ndarray
    won: np.ndarray
    bid: np.ndarray | None = None  # NaN where missing, as for price.
    price: np.ndarray | None = None
    held_out: np.ndarray | None = None
    watched_before: np.ndarray | None = None  # From the start of round 1 to the first auction.
    watched_after: np.ndarray | None = None  # From the first auction to the end of observation.
    segment: np.ndarray | None = None  # An index among the segments' names.


class ConversionRows(NamedTuple):
    user: np.ndarray
    time: np.ndarray
    id: np.ndarray | None = None  # Equal for the rows of one conversion, and -1 where missing.
    value: np.ndarray | None = None  # NaN where missing.


Rows = TypeVar("Rows", AuctionRows, ConversionRows)


def select(rows: Rows, which: np.ndarray) -> Rows:
    """The rows at a mask or at indices."""
    if which.dtype == bool and which.all():
        return rows
    columns: list[Any] = [None if column is None else column[which] for column in rows]
    return type(rows)(*columns)


def least_by_user(user: np.ndarray, values: np.ndarray, num_users: int) -> np.ndarray:
    """[N], each user's least value, or `NEVER` for a user with no row."""
    least = np.full(num_users, NEVER)
    np.minimum.at(least, user, values)
    return least


def repeats(*columns: np.ndarray) -> np.ndarray:
    """Which rows equal the row before in every column. NaN equals NaN."""
    same = np.ones(len(columns[0]), bool)
    same[:1] = False
    for column in columns:
        this, last = column[1:], column[:-1]
        same[1:] &= (this == last) | ((this != this) & (last != last))
    return same


def describe_time(microseconds: int) -> str:
    """The time in ISO form, UTC."""
    return f"{np.datetime64(int(microseconds), 'us').astype('datetime64[s]')}Z"
