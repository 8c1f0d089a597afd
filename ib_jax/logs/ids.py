"""Ids as numbers: one id however it is spelled, and none for a placeholder. Needs Polars."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ib_jax.logs.ledger import Ledger
from ib_jax.tables import cells
from ib_jax.tables.messages import quoted
from ib_jax.tables.read import Table

_PLACEHOLDER = (
    r"^[(<\[]?(null|none|nil|nan|#?n/a|not.?(set|available|provided)|unknown|undefined|unset|"
    r"missing|empty|blank|anonymous|anon|guest|other|opt(ed)?.?out|redacted)[)>\]]?$"
    r"|^(<na>|-+|\?+|-1|[0:-]{8,}|f{16,}|#[a-z/0]+[!?])$"
    r"|^(d41d8cd98f00b204|da39a3ee5e6b4b0d|e3b0c44298fc1c14)"  # MD5, SHA-1 and SHA-256 of nothing.
)
_MAYBE_PLACEHOLDERS = ("0", "NA")
_UUID = r"^(urn:uuid:|\{)?[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\}?$"
_ANY_CASE = r"^[0-9a-f]{16,}$|^\S+@\S+\.\w+$"  # Hashes and mail addresses.
_SCIENTIFIC = r"^\d+(?:[.,]\d+[eE]\+?|[eE]\+)\d\d?$"
_AS_NUMBERS = "The logs spell some user ids in two ways, so ids were matched as numbers"


def read_ids(tables: Sequence[Table], role: str) -> pl.Series:
    """A column of each table as text, null where it is empty or the table has none."""
    return pl.concat(
        cells.names(table, role)
        if role in table
        else pl.repeat(None, len(table), dtype=pl.String, eager=True)
        for table in tables
    )


def number_users(
    bought: pl.Series, sold: pl.Series, ledger: Ledger
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's user, numbered in the order of their ids so that row order does not matter."""
    user, written = codes(bought)
    converter = _positions(sold, written)
    unknown = np.flatnonzero(converter < 0)
    known, strangers = canonical(written, "user"), canonical(sold[unknown], "user")
    known = _without_stand_ins(known, _count(user, known), _count(converter, known), ledger)
    points = pl.concat([written, sold[unknown].drop_nulls()]).str.contains(r"^\d+\.0+$")
    if points.any() and not points.all():
        ledger.warnings.append(f"{_AS_NUMBERS}: 7.0 is 7.")
    if not known.equals(written):
        number, known = codes(known)
        user, converter = np.append(number, -1)[user], np.append(number, -1)[converter]

    found, loose = _positions(strangers, known), _loose(known)
    twins = 0 if loose is known else known.len() - loose.n_unique()
    if twins > max(10, 0.01 * known.len()):
        ledger.warnings.append(
            f"{twins:,} user ids differ from another only in case or leading zeros, and count as "
            "different users. If they are the same, spell each id in one way."
        )
    if (found < 0).any() and not twins:
        if ((matched := _positions(_loose(strangers), loose)) != found).any():
            ledger.warnings.append(f"{_AS_NUMBERS}, or in any case: 007 is 7, and Ann is ann.")
        found = matched
    converter[unknown] = found
    ledger.warnings += _doubts(known, _count(user, known))
    return user, converter.astype(np.int64)


def canonical(ids: pl.Series, role: str) -> pl.Series:
    """One spelling for each id, and null for a placeholder."""
    if ids.cast(pl.UInt64, strict=False).null_count() == ids.null_count():
        return ids.set(ids.str.starts_with("0" * 8) & (ids.str.strip_chars("0") == ""), None)
    # A spreadsheet marks text as '007 or ="007", and a data frame turns 7 into 7.0.
    ids = ids.str.replace("^(?:'|=\"+)", "").str.replace(r"^(-?\d+)\.0+$", "$1")
    if (rows := ids.str.contains(_SCIENTIFIC).arg_true()).len():
        is_rare = ids[rows].n_unique() < 0.01 * ids.n_unique()
        ids = ids.scatter(rows, [_in_full(cell, role, is_rare) for cell in ids[rows]])
    cell, lower = pl.col("id"), pl.col("id").str.to_lowercase()
    spelled = pl.when(lower.str.contains(_UUID)).then(lower.str.replace_all("urn:uuid:|[-{}]", ""))
    frame = ids.to_frame("id").select(
        id=spelled.when(lower.str.contains(_ANY_CASE)).then(lower).otherwise(cell)
    )
    return frame.select(pl.when(~lower.str.contains(_PLACEHOLDER)).then(cell)).to_series()


def _in_full(cell: str, role: str, is_rare: bool) -> str:
    """A number in scientific notation, if no digit was lost. R writes the rare round id so."""
    value = float(cell.replace(",", "."))
    digits = sum(map(str.isdigit, cell.lower().partition("e")[0]))
    if value < 2**53 and value.is_integer() and (digits >= len(f"{value:.0f}") or is_rare):
        return f"{value:.0f}"
    raise ValueError(
        f"The {role} {quoted(cell)} is in scientific notation: a spreadsheet has rounded the ids, "
        "and different ones now look the same. Export the log again, with ids as text."
    )


def _count(rows: np.ndarray, ids: pl.Series) -> np.ndarray:
    return np.bincount(rows + 1, minlength=ids.len() + 1)[1:]


def _without_stand_ins(
    ids: pl.Series, auctions: np.ndarray, conversions: np.ndarray, ledger: Ledger
) -> pl.Series:
    """An id with far more rows than any other is no person. 0 and NA need less evidence."""
    is_usual = ids.is_in(_MAYBE_PLACEHOLDERS).fill_null(False).to_numpy()
    others = ~is_usual & ids.is_not_null().to_numpy()
    is_none = np.zeros_like(others)
    for rows in (auctions, conversions):
        is_none |= is_usual & (rows > 10 + 3 * rows[others].max(initial=0)) & rows[others].any()
    if np.count_nonzero(others) >= 100:
        floor = max(100, 0.01 * auctions.sum(), 10 * np.partition(auctions[others], -2)[-2])
        is_none |= others & (auctions > floor)
    ledger.warnings += [
        f"The user {quoted(name)} has far more rows than any other, and was left out as a "
        "placeholder or a robot."
        for name in ids.filter(is_none)
    ]
    return ids.set(pl.Series(is_none), None) if is_none.any() else ids


def _loose(ids: pl.Series) -> pl.Series:
    """Without what exports change: case, leading zeros, grouping, and the sign of 64 bits."""
    if not ids.str.contains(r"^0|\D").any():
        return ids
    signed = ids.cast(pl.Int64, strict=False).reinterpret(signed=False).cast(pl.String)
    return signed.fill_null(ids.str.to_lowercase().str.replace_all(r"^0+(\d+)$|,", "$1"))


def _doubts(ids: pl.Series, rows: np.ndarray) -> list[str]:
    doubts, sample = [], ids.gather_every(ids.len() // 1000 + 1)
    if rows.size and rows.max() > max(100, 0.01 * rows.sum()):
        is_outsized = rows.max() > 30 * np.median(rows)
        if is_outsized or (rows.size < 100 and rows.sum() >= 1000):
            doubts.append(
                f"The user {quoted(ids[int(rows.argmax())])} has {rows.max() / rows.sum():.0%} of "
                "the auctions. If that is a placeholder or a robot, remove its rows. If the column "
                "holds no user ids, name the right one with --column user=NAME."
            )
    if sample.len() >= 20 and sample.str.contains(r"^[1-9]\d{14}0+$").all():
        doubts.append(
            "Every user id has only zeros after its 15th digit, as if a spreadsheet had rounded "
            "them. Different users may then look the same: export the log with ids as text."
        )
    return doubts


def codes(ids: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """Each id's rank among the distinct ids (-1 for null), and those ids."""
    # Logs often list a user's rows together, and then only one row of each run needs hashing.
    is_start = ids.ne_missing(ids.shift(1)).scatter([0][: ids.len()], True)
    heads = ids.filter(is_start)
    distinct = heads.gather(heads.hash().arg_unique()).drop_nulls().to_frame("id")
    known = distinct.sort("id").sort(pl.col("id").str.len_bytes(), maintain_order=True)["id"]
    runs: np.ndarray = np.diff(np.flatnonzero(is_start.to_numpy()), append=ids.len())
    return np.repeat(_positions(heads, known), runs), known


def _positions(ids: pl.Series, known: pl.Series) -> np.ndarray:
    if ids.is_empty() or ids.equals(known):
        return np.arange(ids.len(), dtype=np.int32)
    # Hashes join twice as fast as text. Two of a million ids share one in 1 log of 30 million.
    numbered = known.hash().to_frame("id").with_row_index("position")
    joined = ids.hash().to_frame("id").join(numbered, on="id", how="left", maintain_order="left")
    return joined["position"].cast(pl.Int32).fill_null(-1).to_numpy(writable=True)
