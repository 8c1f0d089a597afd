"""From timestamped rows to rounds, with a stated fate for every row."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ib_jax._core import checks
from ib_jax._core.memory import check_fits
from ib_jax.logs.agreement import check_clocks, check_overlap, check_units
from ib_jax.logs.duplicates import distinct_auctions, distinct_conversions, least_step
from ib_jax.logs.follow_up import infer_follow_up
from ib_jax.logs.ledger import Ledger
from ib_jax.logs.logs import Logs
from ib_jax.logs.round_start import head_start, round_index
from ib_jax.logs.round_tables import lay_out
from ib_jax.logs.rows import AuctionRows, ConversionRows, describe_time, least_by_user
from ib_jax.tables.durations import HOUR, SECOND, describe_duration

MAX_HORIZON = 400

_BYTES_PER_ROUND = 64
_COARSE = 300 * SECOND


class Rounds(NamedTuple):
    """How time is cut up. Lengths and times are in microseconds."""

    length: int
    horizon: int
    end: int | None = None  # Of observation.
    exact: bool = False  # Whether round 1 starts at the first auction, schedule or not.


def check_horizon(horizon: int) -> int:
    """Refuses a horizon that is too long, before any file is read."""
    horizon = checks.count("horizon", horizon)
    if horizon > MAX_HORIZON:
        raise ValueError(
            f"horizon: got {horizon:,}, above the limit of {MAX_HORIZON} rounds for logs. "
            "Use longer rounds."
        )
    return horizon


def to_rounds(
    auctions: AuctionRows,
    conversions: ConversionRows,
    rounds: Rounds,
    segments: tuple[str, ...],
    ledger: Ledger,
) -> Logs:
    """The logs of the users in `auctions`, who are numbered with no gaps."""
    auctions = ledger.drop_auctions(auctions, "no_user", auctions.user < 0)
    if not len(auctions.user):
        raise ValueError("The auction log has no auctions with a user. Check the export.")
    num_users = int(auctions.user.max()) + 1
    check_fits(
        num_users * rounds.horizon * _BYTES_PER_ROUND,
        f"horizon: fitting {rounds.horizon} rounds for each of {num_users:,} users",
        "Use a shorter horizon, or keep a random sample of the users.",
    )
    if num_users == len(auctions.user) >= 1000 and rounds.horizon > 1:
        ledger.warnings.append(
            "No user has two auctions. If the column of users holds the ids of auctions or rows, "
            "name the right one with --column user=NAME."
        )
    last_auction = int(auctions.time.max())
    last_time = int(conversions.time.max(initial=last_auction))
    check_overlap(
        auctions, conversions, rounds.length, rounds.horizon, rounds.end is not None, ledger
    )
    conversions = ledger.drop_conversions(conversions, "unknown_user", conversions.user < 0)
    tick = least_step(conversions.time)
    conversions = distinct_conversions(conversions, tick, ledger)
    if tick >= min(HOUR, rounds.length / 4):
        ledger.warnings.append(
            f"Conversion times are rounded to {describe_duration(tick)}. Delays, and which "
            "impression earned what, are uncertain beyond the stated errors."
        )
    if tick < HOUR:
        check_clocks(auctions, conversions, num_users, ledger)
    check_units(auctions, ledger)
    # A conversion dated on the day of its user's first auction may well have followed it.
    slack = tick if tick >= _COARSE and tick >= 2 * least_step(auctions.time) else 0

    # From here on, an auction's time is an age: the time since its user's round 1 started.
    first = least_by_user(auctions.user, auctions.time, num_users)
    start = first - _lead(auctions, first, rounds, ledger)
    auctions = auctions._replace(time=auctions.time - start[auctions.user])
    beyond = round_index(auctions.time, rounds.length) >= rounds.horizon
    # Ads beyond the horizon would be mistaken for late effects of those within it.
    watched = least_by_user(auctions.user[beyond], auctions.time[beyond], num_users)
    auctions = ledger.drop_auctions(auctions, "beyond_horizon", beyond)

    end = rounds.end
    if auctions.watched_after is not None:
        after = least_by_user(auctions.user, auctions.watched_after, num_users)
        watched = np.minimum(watched, first - start + after)
        ledger.notes.append("The column watched_after gives each user's end of observation.")
    elif end is None:
        wins = np.flatnonzero(auctions.won)
        first_win = least_by_user(auctions.user[wins], auctions.time[wins], num_users)
        end, longest, warnings = infer_follow_up(
            start,
            first_win,
            watched,
            conversions,
            last_time,
            rounds.length,
            (int(round_index(auctions.time.max(), rounds.length)) + 1) * rounds.length,
            bool((start < first).any()),
        )
        watched = np.minimum(watched, longest)
        ledger.warnings += warnings
        ledger.notes.append(
            f"Users count as watched until {describe_time(end)}, and for at most "
            f"{describe_duration(longest)} each. Pass --end to state the end of observation."
        )
    if end is not None:
        watched = np.minimum(watched, end - start)
        if end <= last_auction:
            late = auctions.time >= (end - start)[auctions.user]
            auctions = ledger.drop_auctions(auctions, "after_end", late)
            last_auction = end
        if not len(auctions.user):
            raise ValueError(
                f"end: {describe_time(end)} is not after the first auction, at "
                f"{describe_time(first.min())}. Give a later time."
            )

    conversions = conversions._replace(time=conversions.time - start[conversions.user])
    early = conversions.time < min(1 - slack, 0)
    conversions = ledger.drop_conversions(conversions, "before_first_auction", early)
    present = (np.bincount(auctions.user, minlength=num_users) > 0) & (watched > 0)
    late = (conversions.time >= watched[conversions.user]) | ~present[conversions.user]
    conversions = ledger.drop_conversions(conversions, "after_end", late)
    if not present.all():
        auctions = ledger.drop_auctions(auctions, "after_end", ~present[auctions.user])
        number = np.cumsum(present) - 1
        auctions = auctions._replace(user=number.astype(np.int32)[auctions.user])
        conversions = conversions._replace(user=number[conversions.user])
    auctions = distinct_auctions(auctions._replace(watched_before=None, watched_after=None), ledger)
    start, watched = start[present], watched[present]
    logs = lay_out(
        auctions,
        conversions,
        start,
        watched,
        last_auction,
        rounds.length,
        rounds.horizon,
        segments,
        ledger,
    )
    return dataclasses.replace(logs, _tick=slack / SECOND)


def _lead(auctions: AuctionRows, first: np.ndarray, rounds: Rounds, ledger: Ledger) -> np.ndarray:
    """[N], how long before the first auction round 1 starts."""
    if auctions.watched_before is not None:
        return least_by_user(auctions.user, auctions.watched_before, len(first))
    age = auctions.time - first[auctions.user]
    lead = None if rounds.exact else head_start(auctions.user, age, first, rounds.length)
    if lead is None:
        return np.zeros_like(first)
    ledger.notes.append(
        "Auctions come once a round at varying times, so each user's round 1 starts just early "
        f"enough to keep them apart ({describe_duration(lead.mean())} before the first auction on "
        "average). Pass --exact-rounds to start it at the first auction."
    )
    return lead
