"""`LikelihoodUcb`'s state of format 1, which held credited conversions and exponential delays.

Its estimates, prices and next bids are kept as they are. Its evidence becomes the sums of episodes
with the same wins, whose conversions came just as it had estimated.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ib_jax.estimators.streaming.overlap import Overlap
from ib_jax.estimators.streaming.response import watched
from ib_jax.estimators.streaming.solve import Fit
from ib_jax.learners.likelihood_ucb import LikelihoodUcbState
from ib_jax.learners.seen_prices import SeenPrices

_KEPT = "beta", "beta_se", "rate", "organic_rate", "seen", "dropped"
_WEIGHT = 0.8  # The mean weight of an episode, since early ones fade.


def from_format_1(arrays: dict[str, Any], blank: LikelihoodUcbState) -> LikelihoodUcbState:
    """`arrays` are named by their paths within the state."""

    def read(name: str, like: Any) -> Any:
        if name not in arrays or arrays[name].shape != like.shape:
            raise ValueError(
                f"the array {name} is missing or lacks the shape {like.shape}, so the file is "
                "damaged."
            )
        return arrays[name].astype(like.dtype)

    kept = {name: read(name, getattr(blank, name)) for name in _KEPT}
    prices = SeenPrices(**{n: read(f"prices.{n}", x) for n, x in vars(blank.prices).items()})
    wins, credit = (read(f"tallies.beta.{n}", blank.beta) for n in ("exposure", "amount"))
    window = read("tallies.organic.exposure", blank.organic_rate)
    users = max(_WEIGHT * kept["seen"], wins.sum(axis=1).max(), np.trace(wins), 1)
    until = max(1 + window / users, len(wins) + 1) if window > 0 else np.inf
    conversions = abs(credit.sum()) + kept["organic_rate"] * window
    state = blank.replace(prices=prices, **kept)
    given = wins, credit, _gram(wins, users, window > 0), users, [until], conversions
    return state.replace(fit=_fit(state, *(np.asarray(x, wins.dtype) for x in given)))


def _gram(wins: Float[np.ndarray, "round gap"], users: float, organic: bool) -> np.ndarray:
    """How many users met each pair of sources. A win's past is that of the win before it."""
    totals = wins.sum(axis=1, dtype=float)
    pairs = np.diag(totals)
    for h in range(1, len(wins)):
        pairs[:h, h] = pairs[:h, :h] @ (wins[h, :h][::-1] / np.maximum(totals[:h], 1e-30))
    gram = np.pad(pairs + np.triu(pairs, 1).T, (1, 0))
    gram[0] = gram[:, 0] = organic * np.append(users, totals)
    return gram


@jax.jit
def _fit(
    state: Any, wins: Any, credit: Any, gram: Any, users: Any, until: Any, conversions: Any
) -> Fit:
    fit = Fit.start(None, state.rate, state.beta_se.max())
    sums = fit.sums.replace(
        gram=gram[:, None, :, None],
        watched=users * watched(until, len(wins))[:, 0],
        conversions=conversions,
        wins=wins[..., None, None],
    )
    guess = fit.guess.replace(beta=state.beta[..., None], organic=state.organic_rate[None, None])
    unsmoothed = guess.replace(beta=(credit / (wins + 1e-30))[..., None])
    return fit.replace(
        sums=Overlap.of(sums).moved(unsmoothed, guess),
        guess=guess,
        covariance=state.beta_se[..., None, None] ** 2,
    )
