"""From one written time, the strftime pattern and the zone that read all those like it."""

import re
from typing import NamedTuple

# Stands for the day and the month where only the whole column can tell their order.
EITHER_ORDER = re.compile(r"%1(.)%2")

_WEEKDAYS = ((r"[A-Za-z]{3}(,? )(?=\d\d? [A-Za-z]|[A-Za-z])", r"%a\1"), ("", ""))
_DATES = (
    (r"\d{4}([-/.])\d\d?\1\d\d?", r"%Y\1%m\1%d"),
    (r"\d\d?([-/.])\d\d?\1\d{4}", r"%1\1%2\1%Y"),
    (r"\d\d?([-/.])\d\d?\1\d\d", r"%1\1%2\1%y"),
    (r"\d{8}", "%Y%m%d"),
    (r"\d\d?([-/ ])[A-Za-z]{3,9}\1\d{4}", r"%d\1%B\1%Y"),
    (r"\d\d?([-/ ])[A-Za-z]{3,9}\1\d\d", r"%d\1%B\1%y"),
    (r"[A-Za-z]{3,9} \d\d?(,?) \d{4}", r"%B %d\1 %Y"),
)
_JOIN = r"([Tt_:]|,? +)"
_CLOCKS = (
    (_JOIN + r"\d\d?:\d\d:\d\d( ?)[AaPp][Mm]", r"\1%I:%M:%S\2%p"),
    (_JOIN + r"\d\d?:\d\d( ?)[AaPp][Mm]", r"\1%I:%M\2%p"),
    # Polars has a much faster parser for fractions of a stated length.
    *((_JOIN + rf"\d\d?:\d\d:\d\d([.,])\d{{{n}}}(?!\d)", rf"\1%H:%M:%S\2%{n}f") for n in (3, 6, 9)),
    (_JOIN + r"\d\d?:\d\d:\d\d\.\d+", r"\1%H:%M:%S%.f"),
    (_JOIN + r"\d\d?:\d\d:\d\d", r"\1%H:%M:%S"),
    (_JOIN + r"\d\d?:\d\d", r"\1%H:%M"),
    (r"([Tt_ -]?)\d{6}\.\d+", r"\1%H%M%S%.f"),
    (r"([Tt_ -]?)\d{9}", r"\1%H%M%S%3f"),
    (r"([Tt_ -]?)\d{6}", r"\1%H%M%S"),
    (r"([Tt_ ]?)\d{4}", r"\1%H%M"),
    ("", ""),
)
_OFFSET = re.compile(r"( ?(?:UTC|GMT)?)([-+])(\d\d?)(?::?(\d\d))?( UTC| [A-Z]{3,4}|\[[\w/+-]+\])?")
# Only abbreviations with one meaning: CST, IST and BST each name several zones.
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


class TimePattern(NamedTuple):
    """How to read a time. With neither an offset nor a zone, it is a local time."""

    strftime: str
    offset_minutes: int | None = None
    zone: str | None = None


def pattern_of(cell: str, *, any_offset: bool) -> TimePattern | None:
    """The pattern that `cell` follows, or None if it is not a time.

    Matching one offset from UTC literally is fast; `any_offset` reads them all in one pass.
    """
    pattern = ""
    for forms in (_WEEKDAYS, _DATES, _CLOCKS):
        for form, template in forms:
            if match := re.match(form, cell):
                pattern, cell = pattern + match.expand(template), cell[match.end() :]
                break
        else:
            return None

    return with_zone(pattern, cell, any_offset=any_offset) if cell else TimePattern(pattern)


def with_zone(pattern: str, cell: str, *, any_offset: bool = False) -> TimePattern | None:
    """The pattern followed by the zone that is written as `cell`, or None if that is no zone."""
    if match := _OFFSET.fullmatch(cell):
        prefix, sign, hours, minutes, suffix = match.groups("")
        if int(hours) > 23 or int(minutes or 0) > 59:
            return None
        if any_offset and len(hours) == 2:
            return TimePattern(f"{pattern}{prefix}%#z{suffix}", 0)
        return TimePattern(pattern + cell, int(sign + "1") * (60 * int(hours) + int(minutes or 0)))
    if cell.strip().upper() in _ZONE_HOURS:
        return TimePattern(pattern + cell, 60 * _ZONE_HOURS[cell.strip().upper()])
    if re.fullmatch(r" [A-Za-z]+(/[\w+-]+)+", cell):
        return TimePattern(pattern + cell, zone=cell.strip())
    return None
