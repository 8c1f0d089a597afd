"""One column of times from a table that has several: a date, a time of day, a timestamp."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np
import polars as pl

from ib_jax.tables.durations import DAY
from ib_jax.tables.read import Table
from ib_jax.tables.times import Clock

_SAMPLE = 1000
_TIME_OF_DAY = r"^\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[A-Za-z+-].*)?$"
_MIDNIGHT = r"[ T]00:00(:00(\.0+)?)?(Z|\+00:00)?$"
_DATE = r"^((19|20)\d{6}|(\w+,? )?\w+[-/. ]\w+,?[-/. ]\d{1,4})$"


def with_best_time(
    table: Table, role: str, others: Sequence[str], clock: Clock
) -> tuple[Table, list[str]]:
    """The table with the most exact times that it has in `role`, and the roles they came from."""
    sample = table.having(table.frame.gather_every(len(table) // _SAMPLE + 1))

    def written(table: Table, name: str) -> pl.Series:
        column = table.frame[name]
        if column.dtype == pl.Time:
            return column.dt.to_string("%H:%M:%S%.6f")
        if column.dtype.is_float():
            return column.cast(pl.String).str.strip_suffix(".0")
        return table.trimmed(column).str.replace(_MIDNIGHT, "")

    def like(form: str) -> list[str]:
        usable = (name for name in (role, *others) if sample.frame[name].dtype != pl.Duration)
        matches = {name: written(sample, name).str.contains(form).mean() or 0 for name in usable}
        return [name for name, share in matches.items() if share > 0.9]  # type: ignore[operator]

    dates, clocks = like(_DATE), like(_TIME_OF_DAY)
    best, used = table.frame[role], [role]
    if dates and clocks and role in (dates[0], clocks[0]):
        used = [dates[0], clocks[0]]
        best = written(table, dates[0]) + " " + written(table, clocks[0])
    elif role in dates:
        trial = dataclasses.replace(clock, readings={}, zoned=set(), doubts=[])
        for name in (name for name in others if name not in dates):
            with contextlib.suppress(ValueError):  # It holds something else.
                ahead = trial.read(sample, name) - trial.read(sample, role)
                if np.all(np.abs(ahead - DAY // 2) < 1.1 * DAY):  # That day, in some zone.
                    best, used = table.frame[name], [name]
                    break
    elif dates:
        numbers = written(sample, role).cast(pl.Float64, strict=False).to_numpy()
        days = sample.frame[dates[0]].n_unique()
        if clock.time_format is None and numbers.max() < min(240_000, (days - 2) * 86_400):
            table.refuse(role, 0, "a date too, or a time of day such as 10:30:00 beside the date.")
    return table.having(table.frame.with_columns(best.alias(role)).drop(others)), used
