"""Ad logs in continuous time with a known truth, and the true utility of any bidding rule.

It shares no code with the package. Times are in days, and auctions are second price. Every rule
meets the same auctions and is scored on expected conversions, so differences have little noise.
"""

from collections import namedtuple
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# age: days since the user's first auction. last: age at the last impression, or -inf.
# worth: the true value of an impression now.
State = namedtuple("State", "segment age last worth")
BUSY = {"sessions": 0.7, "burst": 3, "activity_sigma": 1}


@dataclass(frozen=True)
class World:
    seed: int = 0
    users: int = 30_000
    arrival_days: float = 14  # users arrive evenly over these days
    window: float = 10  # and are bid on for this long
    tail: float = 14  # conversions are logged this long after the last window closes
    sessions: float = 0  # per day; 0 means exactly one a day
    burst: float = 1  # mean auctions in a session, about two minutes apart
    activity_sigma: float = 0  # lognormal spread of the users' session rates
    price: float = 0.25  # median
    price_sigma: float = 0.6
    effect: float = 0.06  # conversions caused by a fully rested impression
    recovery: float = 2  # days; see `recovered`
    segments: tuple = (1,)  # effect multipliers of equally common segments
    delay: float = 1.5  # mean of the slow delays
    quick: float = 0  # share of delays with a mean of 15 minutes
    organic: float = 0.01  # per user and day, from arrival
    weekly: float = 0  # amplitude of the weekly cycle in organic demand
    activity_bias: float = 0  # extra organic conversions per session, about 30 minutes after it
    value: float = 10  # mean order value
    value_sigma: float = 0
    bid: float = 0.25  # the logged bid
    holdout_users: float = 0
    holdout_auctions: float = 0
    holdout_days: float = 0  # whole days of a user, counted from their first auction
    losing_prices: bool = True  # whether the log has prices of lost auctions

    @cached_property
    def auctions(self):
        """Arrays sorted by user and time, and each user's arrival and segment."""
        rng, n, s = np.random.default_rng([self.seed, 0]), self.users, self.activity_sigma
        if self.sessions:
            rate = self.sessions * rng.lognormal(-s * s / 2, s, n)
            owner = np.repeat(np.arange(n), rng.poisson(rate * self.window))
            start = np.r_[np.zeros(n), rng.uniform(0, self.window, owner.size)]
            owner = np.r_[np.arange(n), owner]
        else:
            owner, start = np.divmod(np.arange(n * int(self.window)), int(self.window))
        size = rng.geometric(1 / self.burst, owner.size)
        first, wait = np.cumsum(size) - size, np.cumsum(rng.exponential(2 / 1440, size.sum()))
        user, age = np.repeat(owner, size), np.repeat(start - wait[first], size) + wait
        age = np.round(age * 86400) / 86400
        order = np.lexsort((age, user))
        order = order[age[order] < self.window]
        user, age = user[order], age[order]
        rank = np.arange(user.size) - np.searchsorted(user, user)
        return {
            "user": user, "age": age, "session_user": owner, "session_age": start,
            "steps": np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank))[:-1]),
            "price": rng.lognormal(np.log(self.price), self.price_sigma, user.size),
            "arrival": np.round(rng.uniform(0, self.arrival_days, n) * 86400) / 86400,
            "segment": rng.integers(len(self.segments), size=n),
        }  # fmt: skip

    def recovered(self, days):
        """The share of its full effect that an ad has this long after the last one."""
        return -np.expm1(-days / self.recovery)

    def play(self, rule, held_out=None):
        """Each auction's result and the expected conversions that it causes."""
        a = self.auctions
        last = np.full(self.users, -np.inf)
        rested = self.effect * np.array(self.segments)[a["segment"]]
        won, caused = np.zeros(a["user"].size, bool), np.zeros(a["user"].size)
        for i in a["steps"]:
            u, age = a["user"][i], a["age"][i]
            effect = rested[u] * self.recovered(age - last[u])
            win = rule(State(a["segment"][u], age, last[u], self.value * effect)) >= a["price"][i]
            if held_out is not None:
                win &= ~held_out[i]
            won[i], caused[i], last[u[win]] = win, win * effect, age[win]
        return won, caused

    def score(self, rule):
        """True utility per user: the value of caused conversions less spend."""
        won, caused = self.play(rule)
        return (self.value * caused.sum() - self.auctions["price"][won].sum()) / self.users

    def best(self, family, grid=(0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1)):
        return max((self.score(family(c)), c) for c in grid)

    def logs(self):
        """Both logs under the flat bid, and the conversions per user that its wins cause."""
        a, rng, n = self.auctions, np.random.default_rng([self.seed, 1]), self.users
        user, arrival, end = a["user"], a["arrival"], self.arrival_days + self.window + self.tail
        held = (rng.random(n) < self.holdout_users)[user]
        held |= rng.random(user.size) < self.holdout_auctions
        days = np.random.default_rng([self.seed, 2]).random((n, int(self.window) + 1))
        held |= days[user, a["age"].astype(int)] < self.holdout_days
        won, caused = self.play(flat(self.bid), held)
        time = arrival[user] + a["age"]

        i = np.repeat(np.arange(user.size), rng.poisson(caused))
        lag = rng.exponential(np.where(rng.random(i.size) < self.quick, 15 / 1440, self.delay))
        u = np.repeat(np.arange(n), rng.poisson(self.organic * (1 + self.weekly) * end, n))
        t = rng.uniform(0, end, u.size)
        cycle = (1 + self.weekly * np.sin(2 * np.pi * t / 7)) / (1 + self.weekly)
        keep = (rng.random(u.size) < cycle) & (t > arrival[u])
        visits = a["session_user"].size
        j = np.repeat(np.arange(visits), rng.poisson(self.activity_bias, visits))
        visitor = a["session_user"][j]
        after = arrival[visitor] + a["session_age"][j] + rng.exponential(30 / 1440, j.size)
        buyer, when = np.r_[user[i], u[keep], visitor], np.r_[time[i] + lag, t[keep], after]
        buyer, when = buyer[when < end], when[when < end]
        worth = self.value * rng.lognormal(-(self.value_sigma**2) / 2, self.value_sigma, when.size)

        auctions = {
            "user": user,
            "time": _seconds(time),
            "won": won,
            "bid": self.bid * ~held,
            "price": np.where(won | self.losing_prices, a["price"].round(4), np.nan),
            "held_out": held,
            "segment": a["segment"][user],
        }
        conversions = {"user": buyer, "time": _seconds(when), "value": worth.round(2)}
        return auctions, conversions, caused.sum() / n


def flat(bid, min_gap=0.0):
    """One bid, with at least min_gap days between impressions."""
    return lambda s: bid * (s.age - s.last >= min_gap)


def oracle(c):
    """c times the true worth of this impression."""
    return lambda s: c * s.worth


def advised(advice, by_segment=False):
    """Follow the advice of ib.advise."""

    def rule(s):
        segment = {"segment": s.segment.astype(str)} if by_segment else {}
        return advice.bid(s.age * 86400, (s.age - s.last) * 86400, **segment)

    return rule


def _seconds(days):
    return 1_709_510_400 + np.round(days * 86400).astype(np.int64)
