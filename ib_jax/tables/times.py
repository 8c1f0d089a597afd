"""Columns of times as whole microseconds since 1970, UTC. Needs Polars."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from ib_jax.tables import cells
from ib_jax.tables.decimals import is_number
from ib_jax.tables.durations import DAY, MICROSECONDS
from ib_jax.tables.messages import quoted
from ib_jax.tables.read import SPACE, Table
from ib_jax.tables.time_patterns import EITHER_ORDER, TimePattern, pattern_of, with_zone

MAX_PATTERNS = 64

_UNITS = ("ns", "us", "ms", "s", "minutes", "hours", "days")
_FORMATS = ("day-first", "month-first", "compact", "excel", *_UNITS)
_COMPACT = {
    8: "%Y%m%d",
    10: "%Y%m%d%H%M",  # Parsed with 00 added: Polars wants minutes with its hours.
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
    17: "%Y%m%d%H%M%S%3f",
}
_EXCEL_1970 = 25569
_EXCEL_1990_TO_2100 = (32874, 73051)
_LEAST_DATE = 19900101  # The smallest number that can be a date of our time.
_LATEST = 200 * 365 * DAY  # Either side of 1970.
_ROUNDED = r"^\d([.,]\d{1,6})?[eE]\+?\d+$"
_EXPECTED = (
    "a time such as 2024-03-14T10:00:00Z. Correct or remove the row, or give a strftime "
    "pattern with --time-format."
)


@dataclasses.dataclass
class Clock:
    """Reads the time columns of tables that belong together, and records how it read them."""

    columns: Sequence[pl.Series]  # All of them: one may settle the order of another's dates.
    time_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    readings: dict[str, str] = dataclasses.field(default_factory=dict)  # By source.
    zoned: set[bool] = dataclasses.field(default_factory=set)  # Did a time carry its zone?
    doubts: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.time_format not in (None, *_FORMATS) and "%" not in str(self.time_format):
            raise ValueError(
                f"time_format: got {self.time_format!r}, expected a strftime pattern or one of "
                f"{', '.join(_FORMATS)}."
            )
        if self.timezone is not None:
            _to_utc(pl.Series([0], dtype=pl.Datetime("us")), self.timezone)

    def read(self, table: Table, role: str) -> np.ndarray:
        """The column as int64 microseconds. Every cell must be a time."""
        column = table.frame[role]
        if not len(table):
            return np.zeros(0, np.int64)
        if column.has_nulls():
            table.refuse(role, column.is_null().arg_max() or 0, _EXPECTED)
        if (kinds := self._kinds(table, role)) is None:
            return self._read_alike(table, role)
        times = np.empty(len(table), np.int64)
        for kind in np.unique(kinds):
            same = kinds == kind
            times[same] = self._read_alike(table.having(table.frame.filter(same)), role)
        return times

    def _kinds(self, table: Table, role: str) -> np.ndarray | None:
        """Where a column mixes units, or numbers and text: the digits of each long number."""
        column = table.frame[role]
        if self.time_format in (*_UNITS, "excel") or "%" in (self.time_format or ""):
            return None
        if column.dtype.is_temporal():
            return None

        def sizes(cells: pl.Series) -> np.ndarray:
            cells = table.trimmed(cells) if cells.dtype == pl.String else cells
            return cells.cast(pl.Float64, strict=False).fill_null(0).to_numpy()

        sample = sizes(column.gather_every(len(table) // 1001 + 1))
        # Small numbers count from the start of the table, and are all in one unit.
        if sample.max() < _LEAST_DATE or np.median(sample[sample > 0]) < _LEAST_DATE:
            return None
        size = sizes(column)
        if size.max() < 9 * size.min():
            return None
        return np.searchsorted(10.0 ** np.arange(7, 19), size, side="right")

    def _read_alike(self, table: Table, role: str) -> np.ndarray:
        column = table.frame[role]
        if column.dtype in (pl.Datetime, pl.Date):
            times, reading = self._from_datetimes(column), "dates and times"
        elif column.dtype == pl.Duration:
            times, reading = column.dt.total_microseconds(), "durations"
        elif column.dtype.is_numeric() or self._is_numeric_text(column):
            times, reading = self._from_numbers(table, role)
        else:
            times, reading = self._from_text(table, role)

        bad = (times.is_null() | (times.abs() > _LATEST)).arg_true()
        if bad.len():
            skipped = f" Clocks in {self.timezone} may have skipped it." * bool(self.timezone)
            table.refuse(role, bad[0], _EXPECTED + skipped)
        if reading not in (earlier := self.readings.setdefault(table.source, reading)):
            self.readings[table.source] = f"{earlier} or {reading}"
        return times.to_numpy()

    def _is_numeric_text(self, column: pl.Series) -> bool:
        return "%" not in (self.time_format or "") and is_number(str(column[0]).strip(SPACE))

    def _from_datetimes(self, times: pl.Series, zone: str | None = None) -> pl.Series:
        if times.dtype == pl.Date:
            times = times.cast(pl.Datetime("us"))
        has_zone = getattr(times.dtype, "time_zone", None) is not None
        self.zoned.add(has_zone or zone is not None)
        zone = zone or self.timezone
        return (times if has_zone or zone is None else _to_utc(times, zone)).dt.epoch("us")

    def _from_numbers(self, table: Table, role: str) -> tuple[pl.Series, str]:
        column = table.frame[role]
        # Whole numbers stay whole: a float cannot hold 17 digits.
        if column.dtype == pl.String:
            values = table.trimmed(column).cast(pl.Int64, strict=False)
        else:
            values = column.cast(
                pl.Int64 if column.dtype.is_integer() else pl.Float64, strict=False
            )
        if values.has_nulls():
            values = pl.Series(cells.numbers(table, role, self.decimal))
        array = values.to_numpy()
        if not np.isfinite(array).all():
            table.refuse(role, int(np.isfinite(array).argmin()), _EXPECTED)

        unit = self.time_format if self.time_format in (*_UNITS, "excel") else None
        typical = abs(float(np.median(array[:: len(array) // 1001 + 1])))
        self._check_precision(table, role, typical)
        if unit is None and (compact := self._from_compact(values, typical)) is not None:
            return compact, "compact dates such as 20240314100000"
        if (
            unit is None
            and _EXCEL_1990_TO_2100[0] < array.min() <= array.max() < _EXCEL_1990_TO_2100[1]
        ):
            raise ValueError(
                f"{table.place(0)}: the time {quoted(column[0])} is ambiguous: it may be a "
                "spreadsheet's day number or seconds. Pass --time-format excel or --time-format s."
            )
        if unit == "excel":
            # To the millisecond, which is all that a spreadsheet keeps.
            local = ((values - _EXCEL_1970) * (DAY / 1000)).round().cast(pl.Int64, strict=False)
            return self._from_datetimes(local.cast(pl.Datetime("ms"))), "spreadsheet day numbers"

        # 1e11 seconds is the year 5138, and 1e11 milliseconds is 1973.
        unit = unit or ("s", "ms", "us", "ns")[int(np.searchsorted([1e11, 1e14, 1e17], typical))]
        self.zoned.add(True)
        if unit == "ns":
            micros = values // 1000
        else:
            micros = (values.cast(pl.Float64) * MICROSECONDS[unit]).round()
        return micros.cast(pl.Int64, strict=False), f"numbers of {unit}"

    def _check_precision(self, table: Table, role: str, typical: float) -> None:
        column = table.frame[role]
        if column.dtype == pl.Float32 and typical >= 2**24:
            self.doubts.append(
                f"Times in {table.source} are float32, which has lost their precision: they are "
                f"rounded to steps of {np.spacing(np.float32(typical)):g}. Export them as integers."
            )
        is_text = column.dtype == pl.String and typical >= _LEAST_DATE
        if is_text and table.trimmed(column.head(1000)).str.contains(_ROUNDED).all():
            table.refuse(
                role, 0, "every digit, but scientific notation has rounded it. Export it again."
            )

    def _from_compact(self, values: pl.Series, typical: float) -> pl.Series | None:
        """Numbers such as 20240314100000 as times, or None if they are not of that kind."""
        forced = self.time_format == "compact"
        whole, digits = values.cast(pl.Int64, strict=False), len(str(int(typical)))
        # Any number may look like a date with a short year, so that takes many different ones.
        is_varied = digits <= 15 and whole.gather_every(whole.len() // 1001 + 1).n_unique() >= 50
        for century in ("", "20")[: 1 + (forced or is_varied)]:
            pattern = _COMPACT.get(len(century) + digits)
            if not pattern or not (forced or "1990" <= f"{century}{typical:.0f}"[:4] <= "2100"):
                continue

            full = whole + int(century or 0) * 10**digits
            full = full * 100 if len(century) + digits == 10 else full
            # Few counts of seconds are valid dates, so a rare invalid one is an error in the log.
            sample = _parse(full.gather_every(full.len() // 1001 + 1).cast(pl.String), pattern)
            if sample.null_count() <= sample.len() // (2 if forced else 100):
                fraction = (values - whole) * (1e6 if pattern.endswith("%S") else 0)
                times = self._from_datetimes(_parse(full.cast(pl.String), pattern))
                return times + fraction.round().cast(pl.Int64)
        return pl.repeat(None, values.len(), dtype=pl.Int64, eager=True) if forced else None

    def _from_text(self, table: Table, role: str) -> tuple[pl.Series, str]:
        """Takes the pattern of the first unread cell, reads all that follow it, and repeats."""
        left = table.trimmed(table.frame[role])
        rows = pl.int_range(left.len(), dtype=pl.UInt32, eager=True)
        times, readings = None, []
        given = self.time_format if "%" in (self.time_format or "") else None
        for attempt in range(MAX_PATTERNS):
            use_given = given is not None and attempt == 0 and "%Z" not in given
            pattern = pattern_of(left[0], any_offset=attempt > 1)
            if given and "%Z" in given:
                pattern = _with_named_zone(given, left[0]) or pattern
            elif given and use_given:
                pattern = TimePattern(given)
            if pattern is None:
                break
            strftime = self._ordered(pattern.strftime, table, role, rows[0])
            parsed = _parse(left, strftime)
            if parsed[0] is None and not use_given:
                break
            hours = parsed.gather_every(left.len() // 1001 + 1).dt.hour().drop_nulls()
            if "%H" in strftime and hours.len() > 200 and set(hours) == set(range(1, 13)):
                self.doubts.append(
                    f"Times in {table.source} have only the hours 1 to 12, as on a clock that has "
                    "lost its AM and PM. Export them with 24 hours."
                )
            if pattern.offset_minutes is None:
                micros = self._from_datetimes(parsed, pattern.zone)
            else:
                micros = parsed.dt.epoch("us") - pattern.offset_minutes * MICROSECONDS["minutes"]
                self.zoned.add(True)
            times = micros if times is None else times.scatter(rows, micros)
            unread = parsed.is_null()
            readings += [] if unread.all() else [strftime]
            if not unread.any():
                return times, " or ".join(sorted(readings)[:3])
            left, rows = left.filter(unread), rows.filter(unread)
        table.refuse(role, rows[0], _EXPECTED)

    def _ordered(self, strftime: str, table: Table, role: str, row: int) -> str:
        """The pattern with the order of day and month settled, by this log or its companion."""
        match = EITHER_ORDER.search(strftime)
        if not match:
            return strftime
        order = self.time_format if self.time_format in ("day-first", "month-first") else None
        if order is None and "%y" in strftime and _is_year_first(self.columns, match[1]):
            return EITHER_ORDER.sub(r"%y\1%m", strftime.replace("%y", "%d"))
        for column in [table.frame[role], *self.columns]:
            order = order or _date_order(column, match[1], table.source)
        if order is None and match[1] != ".":  # Dates with dots are always day first.
            raise ValueError(
                f"{table.place(row)}: the date in {quoted(table.frame[role][row])} is ambiguous: "
                "no date in the log shows whether the day or the month comes first. Pass "
                "--time-format day-first or --time-format month-first."
            )
        return EITHER_ORDER.sub(r"%m\1%d" if order == "month-first" else r"%d\1%m", strftime)


def _with_named_zone(strftime: str, cell: str) -> TimePattern | None:
    """Polars skips what %Z matches, so the pattern gets this cell's zone in its place."""
    for word in reversed(re.findall(r"[A-Za-z][\w/+:-]*|(?<= )[-+][\d:]+", cell)):
        if zone := with_zone("", " " + word):
            return zone._replace(strftime=strftime.replace("%Z", word))
    return None


def _is_year_first(columns: Sequence[pl.Series], mark: str) -> bool:
    """Whether dates such as 24-03-14 start with the year: a table spans more days than years."""
    form = rf'^[\s"]*(?<first>\d\d?)[{mark}]\d\d?[{mark}](?<last>\d\d)(?:\D|$)'
    samples = [c.gather_every(c.len() // 10**4 + 1) for c in columns if c.dtype == pl.String]
    if not samples:
        return False
    fields = pl.concat(samples).str.extract_groups(form).struct.unnest().drop_nulls()
    first, last = fields.cast(pl.Int64).to_numpy().T
    return bool(first.size and first.min() > 12 and np.ptp(first) < min(3, np.ptp(last)))


def _date_order(column: pl.Series, mark: str, source: str) -> str | None:
    if column.dtype != pl.String:
        return None
    above_12 = "(?:1[3-9]|[23][0-9])"
    day_first = column.str.contains(rf'^[\s"]*{above_12}[{mark}]\d\d?[{mark}]')
    month_first = column.str.contains(rf'^[\s"]*\d\d?[{mark}]{above_12}[{mark}]')
    if day_first.any() and month_first.any():
        raise ValueError(
            f"{source}: mixes day-first dates such as {quoted(column.filter(day_first)[0])} with "
            f"month-first dates such as {quoted(column.filter(month_first)[0])}. Export it again "
            "in one form."
        )
    return "day-first" if day_first.any() else "month-first" if month_first.any() else None


def _parse(written: pl.Series, strftime: str) -> pl.Series:
    try:
        times = written.str.to_datetime(strftime, time_unit="us", strict=False, cache=False)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"time_format: {strftime!r} is not a usable pattern ({error}).") from None
    # A year of two digits fits %Y too, and must be left for a pattern with %y.
    ancient = times.dt.epoch("us") < -5 * _LATEST
    return times.set(ancient.fill_null(False), None) if ancient.any() else times


def _to_utc(times: pl.Series, zone: str) -> pl.Series:
    """An hour that the clocks repeat is its first occurrence, and one that they skip is null."""
    if (fixed := with_zone("", zone)) and fixed.offset_minutes is not None and zone[-1].isdigit():
        return times.dt.offset_by(f"{-fixed.offset_minutes}m")
    try:
        zoned = times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        if zoned.null_count() > times.null_count():  # A day with no midnight starts an hour later.
            later = times.dt.offset_by("1h").set(times.dt.epoch("us") % DAY != 0, None)
            later = later.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
            zoned = zoned.fill_null(later)
        return zoned
    except pl.exceptions.PolarsError:
        raise ValueError(
            f"timezone: {quoted(zone)} is not known. Use a name such as UTC or Europe/Paris."
        ) from None
