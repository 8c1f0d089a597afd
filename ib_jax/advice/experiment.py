"""What a log's hold-outs show on their own."""

import numpy as np

from ib_jax.advice.contrast import Contrast, auctions_of, contrast, conversions_of
from ib_jax.advice.histories import Histories

LEAST_USERS, LEAST_SPELLS = 30, 10


def design(h: Histories) -> str | None:
    """What was held out, or None if that is too little to compare."""
    held = np.bincount(h.user, ~h.bid_on)
    if min(np.count_nonzero(held), np.count_nonzero(held < h.count)) < LEAST_USERS:
        return None
    if (spell := auctions_of(h, by_holdout=True).spell) is not None:
        return "time_holdout" if spell.max() + 1 >= LEAST_SPELLS else None
    telling = (held > 0) & (h.count > 1)
    if h.count.max() > 1 and (held == h.count)[telling].sum() >= 0.99 * telling.sum():
        return "user_holdout"
    splits = (np.diff(h.user) == 0) & (np.diff(h.round) == 0) & np.diff(h.bid_on)
    return "holdout" if np.count_nonzero(splits) < 0.01 * held.sum() else "auction_holdout"


def measure(h: Histories, window: float = np.inf) -> Contrast:
    """The plain contrast between what was bid on and what was held out."""
    return contrast(auctions_of(h, by_holdout=True), conversions_of(h), 1 + h.until, window)
