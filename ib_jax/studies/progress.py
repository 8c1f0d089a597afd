"""Telling the user how far a long call has got."""

import sys
import time
from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Called now and then with the work done and the total."""


def reporter(label: str, unit: str) -> Progress:
    """Reports to standard error every two seconds of a long run."""
    start = last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        now = time.monotonic()
        if (now - last >= 2 and done > total / 100) or (done == total and now - start >= 2):
            last, line = now, f"{label}: {done:,} of {total:,} {unit}, {now - start:.0f} s"
            print(line, file=sys.stderr, flush=True)

    return report
