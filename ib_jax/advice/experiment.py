"""What a log's hold-outs show on their own, and an estimate whose total is theirs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ib_jax.advice.contrast import Contrast, auctions_of, contrast, conversions_of
from ib_jax.estimators.estimate import Estimate, cell_fields
from ib_jax.logs.logs import Logs

LEAST_USERS, LEAST_SPELLS = 30, 10

Variance = Callable[[np.ndarray], float]
"""From weights [H, H] to the variance of sum(weights * beta)."""


def design(logs: Logs) -> str | None:
    """The estimator that suits the hold-outs, or None if they are too few to compare."""
    if logs.held_out is None:
        return None
    auctions = auctions_of(logs, by_holdout=True)
    count, held = (np.bincount(auctions.user, w) for w in (None, ~auctions.treated))
    if min(np.count_nonzero(held), np.count_nonzero(held < count)) < LEAST_USERS:
        return None
    if auctions.spell is not None:
        return "time_holdout" if auctions.spell.max() + 1 >= LEAST_SPELLS else None
    telling = (held > 0) & (count > 1)
    if count.max() > 1 and (held == count)[telling].sum() >= 0.99 * telling.sum():
        return "user_holdout"
    # A round counts as held out only if all its auctions were, which favours quiet rounds.
    whole = logs.held_out[
        auctions.user, np.minimum(auctions.time + 1e-4, logs.horizon).astype(int) - 1
    ]
    return "holdout" if np.count_nonzero(whole) > 0.99 * held.sum() else "auction_holdout"


def measure(logs: Logs, window: float = np.inf) -> Contrast:
    """The plain contrast between what was bid on and what was held out."""
    auctions = auctions_of(logs, by_holdout=True)
    return contrast(auctions, conversions_of(logs), logs.observed_until, window)


def with_total(
    estimate: Estimate, total: Contrast, num_users: int, is_flat: bool
) -> tuple[Estimate, Variance]:
    """Moves every cell by one amount so that they add up to `total`, or makes them all equal."""
    wins = np.asarray(estimate.wins, float)
    level, level_se = np.array(total) * num_users / wins.sum()
    identified = np.asarray(estimate.identified)
    if is_flat := is_flat or not identified.any():
        identified = wins > 0
    share = wins * identified / (wins * identified).sum()
    fitted = estimate._covariance
    assert fitted is not None

    def variance(weights: np.ndarray) -> float:
        shape = weights - weights.sum() * share
        # With no shape to go by, a cell may be off by half of the mean.
        doubt = (level / 2 * np.abs(shape).sum()) ** 2 if is_flat else fitted.variance(shape)
        return float(doubt + (weights.sum() * level_se) ** 2)

    if is_flat:
        beta, own = np.zeros(wins.shape), (level * (1 - share)) ** 2
    else:
        beta, slope = np.asarray(estimate.beta), jax.grad(fitted.variance)(jnp.asarray(share))
        own = np.maximum(np.asarray(estimate.beta_se) ** 2 - slope + fitted.variance(share), 0)
    fields = cell_fields(
        jnp.asarray(beta - (share * beta).sum() + level),
        jnp.asarray(own + level_se**2),
        jnp.asarray(identified),
    )
    effect, se = jnp.asarray(total)
    return estimate.replace(**fields, effect=effect, effect_se=se, _covariance=None), variance
