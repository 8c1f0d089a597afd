"""`fit`: checking its arguments, and choosing the delay's family and limit."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ib_jax._core import checks
from ib_jax._core.record import unchecked
from ib_jax._core.xla import staged
from ib_jax.delays import Delay
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Estimate
from ib_jax.estimators.free_delay import FreeDelay, starting_delay
from ib_jax.estimators.likelihood.doubts import warn
from ib_jax.estimators.likelihood.solution import Found, Sample, prepare, solve

_RIVALS = "gamma", "histogram"  # Of the exponential family, tried if it shows any misfit.
_SUSPECT = 0.01


def fit(
    episodes: Episodes, delay: str | Delay = "exponential", organic: bool | str = False
) -> Estimate:
    """Maximum-likelihood estimates of beta (never negative), the delay and organic demand.

    With features, beta and the organic rate have a part for each, and no user's sum is negative.

    Beside organic demand, `effect` may be negative, and allows for every time scale of the delay
    that the data leave open. Beta is scaled, if need be, so that wins times beta is within a
    standard error of it.

    It warns if it did not converge, or if the data reject the delay family or a constant organic
    rate. Under `jit`, read `converged` and `delay_p_value` instead.

    Args:
        delay: A family's name, "auto" to choose one by likelihood, or a delay to start from.
            "exponential" has a rate for each round; the other names share one law among the
            rounds. In a starting delay, a parameter given per round is fitted per round. Its time
            scale is trusted to within a factor of two, which narrows a weak effect's interval.
        organic: True for one constant rate. "flexible" for demand that varies with a user's age
            and the calendar, differs between users, and follows auctions whether they are won or
            lost. Both need a finite `observed_until`.
    """
    check_episodes(episodes)
    _check_organic(episodes, organic)
    auto = isinstance(delay, str) and delay == "auto"
    if auto and staged(episodes):
        raise ValueError(
            "delay: 'auto' compares whole fits, so call it outside jit, or name a family."
        )
    start, given = (
        starting_delay(episodes, "exponential" if auto else delay),
        not isinstance(delay, str),
    )
    sample = prepare(episodes, organic)
    _check_causes(not organic and sample.data.orphans)
    found = solve(*sample, start, given)
    if checks.is_traced(found):
        return found.estimate
    _check_causes(not math.isfinite(_height(found)))
    if not given and "limit" in start.fixed:
        found = _profile_limit(sample, start, found)
    if auto and np.asarray(found.estimate.delay_p_value) < _SUSPECT:
        rivals = (solve(*sample, starting_delay(episodes, name), given) for name in _RIVALS)
        found = max(found, *rivals, key=_merit)
    warn(sample, found, organic, can_choose=not auto)
    return found.estimate


def _check_organic(episodes: Episodes, organic: Any) -> None:
    if isinstance(organic, str):
        checks.choice("organic", organic, ["flexible"])
    else:
        checks.instance("organic", organic, bool | np.bool_, 'Pass True, False or "flexible".')  # type: ignore[arg-type]
    until = episodes.observed_until
    if organic and not checks.is_traced(until) and np.any(np.isinf(np.asarray(until))):
        raise ValueError(
            "organic: an organic rate needs a finite observed_until, and these episodes have "
            "none. Set it where they are made, or pass organic=False."
        )


def _check_causes(causeless: Any) -> None:
    if not checks.is_traced(causeless) and np.asarray(causeless):
        raise ValueError(
            "episodes: some conversion has no possible cause, as no earlier win reaches it under "
            "this delay. Pass organic=True (with a finite observed_until), or a longer delay."
        )


def _height(found: Found) -> float:
    return float(np.asarray(found.estimate.log_likelihood))


def _merit(found: Found) -> float:
    """Akaike's criterion."""
    return _height(found) - FreeDelay(found.estimate.delay).size


def _profile_limit(sample: Sample, start: Delay, best: Found) -> Found:
    """Search for the end of the support, where the likelihood is not smooth."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    longest = math.log(float(vars(start)["limit"]))

    def loss(log_limit: float) -> float:
        nonlocal best
        limit = jnp.asarray(math.exp(log_limit), checks.float_type())
        found = solve(*sample, unchecked(best.estimate.delay, limit=limit), False)
        best = max(best, found, key=_height)
        # A limit that is too short is impossible, and this slope leads away from it.
        return min(-_height(found), 1e30 * (longest + 1 - log_limit))

    minimize_scalar(loss, bounds=(longest - 6, longest + 0.5), options={"xatol": 0.005})
    return best
