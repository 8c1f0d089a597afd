"""Hold-outs of whole users, which fix the total effect but not how it is spread over cells.

The likelihood gives the spread. Every cell then moves by one amount, so that the conversions
credited to ads equal the excess of the users who saw ads over those who were held out. Where
wins are confounded the likelihood's spread is worthless, and every cell gets the same effect.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax.advice.credit import exposure
from ib_jax.estimators.estimate import Covariance, Estimate, cell_fields
from ib_jax.logs.logs import Logs


class _ShiftedCovariance(Covariance):
    """That of beta once its mean, weighted by `share`, is replaced by an independent one."""

    share: Array  # [H, H], sums to 1.
    level_variance: Array
    bias: Array  # How far any one cell may be from the mean, if the spread is unknown.

    def variance(self, weights: Any) -> Array:
        weights = jnp.asarray(weights, self.matrix.dtype)
        contrast = weights - weights.sum() * self.share
        level = weights.sum() ** 2 * self.level_variance
        return super().variance(contrast) + level + (self.bias * jnp.abs(contrast).sum()) ** 2


def held_out_users(logs: Logs) -> np.ndarray | None:
    """[N], the users who were held out throughout, or None if hold-outs are not of that kind."""
    if logs.held_out is None:
        return None
    held, auctions = logs.held_out.sum(axis=1), logs.has_auction.sum(axis=1)
    whole = held == auctions
    telling = (held > 0) & (auctions > 1)
    enough = min(np.count_nonzero(whole), np.count_nonzero(~whole)) >= 30
    return whole if enough and telling.any() and whole[telling].mean() > 0.99 else None


def match_lift(
    estimate: Estimate, logs: Logs, held: np.ndarray, is_confounded: bool
) -> tuple[Estimate, bool]:
    """The estimate with the experiment's total, and whether wins are now known to be confounded."""
    assert estimate._covariance is not None
    identified, beta = np.asarray(estimate.identified), np.asarray(estimate.beta)
    exposed = exposure(logs, estimate.delay) * identified
    if not exposed.any():
        return estimate, is_confounded
    conversions = np.bincount(logs.episode, minlength=logs.num_users).astype(float)
    if estimate.organic_rate:  # Users who were watched longer convert more in either group.
        conversions -= float(estimate.organic_rate) * logs.observed_until
    groups = conversions[~held], conversions[held]
    per_user = exposed.sum() / len(groups[0])
    level = (groups[0].mean() - groups[1].mean()) / per_user
    level_variance = sum(group.var(ddof=1) / len(group) for group in groups) / per_user**2

    share = exposed / exposed.sum()
    shift = level - (share * beta).sum()
    is_confounded |= bool(shift**2 > 16 * level_variance)
    if is_confounded:
        beta, beta_se, bias = np.full(beta.shape, level), np.zeros(beta.shape), abs(level) / 2
    else:
        beta, beta_se, bias = beta + shift, np.asarray(estimate.beta_se), 0.0
    covariance = _ShiftedCovariance(
        cells=estimate._covariance.cells,
        matrix=estimate._covariance.matrix * (not is_confounded),
        others=estimate._covariance.others * (not is_confounded),
        share=jnp.asarray(share),
        level_variance=jnp.asarray(level_variance),
        bias=jnp.asarray(bias),
    )
    variance = beta_se**2 + level_variance + bias**2
    fields = cell_fields(jnp.asarray(beta), jnp.asarray(variance), estimate.identified)
    wins = np.asarray(estimate.wins) * identified / logs.num_users
    shifted = estimate.replace(
        **fields,
        effect=(wins * fields["beta"]).sum(),
        effect_se=jnp.sqrt(covariance.variance(wins)),
        _covariance=covariance,
    )
    return shifted, is_confounded
