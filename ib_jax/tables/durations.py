"""Lengths of time, held as whole microseconds."""

import datetime
import re

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
MICROSECONDS = {
    name: length
    for length, names in {
        1: "us",
        1000: "ms",
        SECOND: "s sec secs second seconds",
        60 * SECOND: "m min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
        7 * DAY: "w week weeks",
    }.items()
    for name in names.split()
}

Duration = str | float | datetime.timedelta


def parse_duration(duration: Duration, name: str) -> int:
    """Microseconds in "1d", "1h30m", a timedelta, or a plain number of seconds."""
    if isinstance(duration, datetime.timedelta):
        duration = f"{duration.total_seconds():f}"
    written = str(duration).lower().replace(" ", "")
    term = r"(\d+(?:\.\d*)?|\.\d+)([a-z]+|$)"
    terms = re.findall(term, written) if re.fullmatch(f"(?:{term})+", written) else []
    if all((unit or "s") in MICROSECONDS for _, unit in terms):
        length = sum(float(count) * MICROSECONDS[unit or "s"] for count, unit in terms)
        if 1000 <= length <= 366 * DAY:
            return round(length)
    raise ValueError(
        f"{name}: got {duration!r}, expected a length from 1ms to 366d, such as 30m, 6h or 1d."
    )


def describe_duration(microseconds: float, digits: int = 4) -> str:
    """The length in its largest unit, such as "1.5d"."""
    unit = next((u for u in ("d", "h", "min", "s") if abs(microseconds) >= MICROSECONDS[u]), "ms")
    count = float(f"{microseconds / MICROSECONDS[unit]:.{digits}g}")
    return f"{count:g}{unit}"
