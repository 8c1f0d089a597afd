"""How long each user's conversions were recorded, when the logs do not say.

Stopping too early only wastes data. Stopping too late counts unwatched time as time without
organic conversions, and so credits the ads with them. Hence every rule here stops early.
"""

from typing import NamedTuple

import numpy as np

from ib_jax.logs.rows import ConversionRows, describe_time
from ib_jax.tables.durations import describe_duration

_MIN_UNEXPOSED = 20
_SILENT_SHARE = 0.25  # Of the organic rate. Below it, conversions are no longer being recorded.


class FollowUp(NamedTuple):
    """A user is watched until `end`, or for `longest` after their start if that is sooner."""

    end: int
    longest: int
    warnings: list[str]


def infer_follow_up(
    start: np.ndarray,
    first_win: np.ndarray,
    limit: np.ndarray,
    conversions: ConversionRows,
    last_time: int,
    length: int,
    horizon: int,
    is_jittered: bool,
) -> FollowUp:
    """The follow-up that the conversions bear out.

    Args:
        start: [N], the time at which each user's round 1 starts.
        first_win: [N], each user's age at their first impression.
        limit: [N], an age beyond which each user is not watched in any case.
        conversions: Those of known users.
        last_time: The last time in either log.
        length: The length of a round.
        horizon: The age at which the last round with an auction ends.
        is_jittered: Whether starts are known only to within a round.
    """
    end = last_time + 1
    warnings: list[str] = []
    user, age = conversions.user, conversions.time - start[conversions.user]
    # The oldest conversion is then that of the user whose start was put too early by the most.
    margin = length if is_jittered and np.ptp(start) > length else 0
    longest = max(horizon, int(age.max(initial=0)) + 1 - margin)
    watched = np.minimum(limit, np.minimum(end - start, longest))
    seen = (age >= 0) & (age < watched[user])
    user, age = user[seen], age[seen]

    unexposed = np.minimum(np.minimum(first_win, watched), horizon)
    organic = np.count_nonzero(age < unexposed[user])
    if organic < _MIN_UNEXPOSED:
        return FollowUp(end, longest, warnings)
    least_rate = _SILENT_SHARE * organic / unexposed.sum(dtype=float)

    silence = _silence(age, np.zeros_like(watched), watched, least_rate)
    if silence is not None and horizon < longest:
        longest = max(silence - length, horizon)  # Stragglers blur the edge, so stop short of it.
        warnings.append(
            f"Conversions all but stop {describe_duration(silence)} into each user's episode, "
            "so users count as watched for a little less. If they were watched longer, pass --end."
        )
    time = (start[user] + age)[age < longest]
    silence = _silence(time, start, start + np.minimum(watched, longest), least_rate)
    if silence is not None:
        end = silence
        warnings.append(
            f"Conversions all but stop at {describe_time(end)}, before the logs do, so that is "
            "taken as the end of observation. If it is not, pass --end."
        )
    return FollowUp(end, longest, warnings)


def _silence(events: np.ndarray, low: np.ndarray, high: np.ndarray, rate: float) -> int | None:
    """The point after which events in the intervals [low, high) fall clearly short of `rate`."""
    if not len(events):
        return None
    later = np.unique(np.geomspace(1, len(events), 1000).astype(int)) - 1
    points = np.sort(events)[-1 - later] + 1
    expected = rate * (_excess(high, points) - _excess(low, points))
    best = np.argmax(expected - later)
    is_clear = expected[best] - later[best] > 10 + 5 * np.sqrt(max(expected[best], 0))
    return int(points[best]) if is_clear else None


def _excess(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the sum of max(value - point, 0)."""
    top = values.max()
    depth, reach = np.sort(top - values).astype(float), (top - points).astype(float)
    count = np.searchsorted(depth, reach)
    return count * reach - np.concatenate([[0], np.cumsum(depth)])[count]
