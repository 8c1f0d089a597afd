"""One column of times from a table that has several: a date, a time of day, a timestamp."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np
import polars as pl

from ib_jax.tables.durations import DAY, SECOND
from ib_jax.tables.read import Table
from ib_jax.tables.times import Clock

_SAMPLE = 1000
_TIME_OF_DAY = r"^\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[A-Za-z+-].*)?$"
_MIDNIGHT = r"[ T]00:00(:00(\.0+)?)?(Z|\+00:00)?$"
DATE = r"^((19|20)\d{6}|(\w+,? )?\w+[-/. ]\w+,?[-/. ]\d{1,4})$"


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

    dates, clocks = like(DATE), like(_TIME_OF_DAY)
    best, used = table.frame[role], [role]
    if dates and clocks and role in (dates[0], clocks[0]):
        used = [dates[0], clocks[0]]
        best = written(table, dates[0]) + " " + written(table, clocks[0])
    else:
        trial = dataclasses.replace(clock, readings={}, zoned=set(), doubts=[])
        for name in (name for name in others if name not in dates):
            with contextlib.suppress(ValueError):  # It holds something else.
                coarse, fine = trial.read(sample, used[0]), trial.read(sample, name)
                tick = DAY if used[0] in dates else np.gcd.reduce(np.append(coarse, DAY))
                # A date is that of the finer time in some zone.
                is_near = np.abs(fine - coarse - tick // 2) <= (1.1 * DAY if tick == DAY else tick)
                if tick >= 60 * SECOND and is_near.all() and (fine % tick).any():
                    best, used = table.frame[name], [name]
    if dates and used == [role] and role not in dates and clock.time_format is None:
        numbers = written(sample, role).cast(pl.Float64, strict=False).to_numpy()
        if numbers.max() < min(240_000, (sample.frame[dates[0]].n_unique() - 2) * 86_400):
            table.refuse(role, 0, "a date too, or a time of day such as 10:30:00 beside the date.")
    return table.having(table.frame.with_columns(best.alias(role)).drop(others)), used
