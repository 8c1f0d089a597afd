"""Where each user's round 1 starts, when auctions come once a round but not on the dot.

Starting it exactly at the first auction would put every auction that comes a little early into
the round before, so that rounds would alternate between having two auctions and none.
"""

import numpy as np

from ib_jax.logs.rows import least_by_user, repeats

_SAMPLE_ROWS = 200_000
_MIN_CLASHES = 100


def round_index(age: np.ndarray, length: int) -> np.ndarray:
    """The round, from 0, at each age. A hair early counts as on time: exports round their times."""
    return (age + min(1000, length // 10**6)) // length


def head_start(
    user: np.ndarray, age: np.ndarray, first: np.ndarray, length: int
) -> np.ndarray | None:
    """[N], how long before each user's first auction round 1 starts, or None with no schedule.

    `age` is each auction's time since its user's first, and `first` is that time for each user.
    """
    sampled = user <= len(first) * _SAMPLE_ROWS // len(user)
    users, ages = _in_order(user[sampled], age[sampled])

    def clashes(lead: np.ndarray) -> int:
        return int(repeats(users, round_index(ages + lead[users], length)).sum())

    exact = clashes(np.zeros_like(first))
    if exact < _MIN_CLASHES or np.diff(ages)[repeats(users)[1:]].mean() < 0.75 * length:
        return None

    # Auctions near the same hour of each round, or anywhere in each calendar round.
    for lead in (np.full_like(first, length // 2), first % length):
        if clashes(lead) <= exact // 200:
            return _least_lead(user, age, round_index(age + lead[user], length), len(first), length)
    if clashes(_one_a_round(users, ages, len(first), length)) <= exact // 20:
        return _one_a_round(*_in_order(user, age), len(first), length)
    return None


def _in_order(user: np.ndarray, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort((age, user))
    order = order[~repeats(user[order], age[order])]
    return user[order], age[order]


def _one_a_round(user: np.ndarray, age: np.ndarray, num_users: int, length: int) -> np.ndarray:
    """The lead that puts each user's k-th auction in round k or later. Rows are in order."""
    counts = np.bincount(user, minlength=num_users)
    rank = np.arange(len(user)) - (np.cumsum(counts) - counts)[user]
    return _least_lead(user, age, rank, num_users, length)


def _least_lead(
    user: np.ndarray, age: np.ndarray, index: np.ndarray, num_users: int, length: int
) -> np.ndarray:
    """The least lead at which auctions reach round `index`, or 0 if it would take a whole round."""
    lead = -least_by_user(user, age - index * length, num_users)
    return np.where((lead > 0) & (round_index(lead, length) == 0), lead, 0)
