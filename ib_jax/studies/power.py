"""How precisely a study would measure the effect, from small pilots that stand in for it.

Conversions are Poisson, so few users who convert often tell as much as many who convert seldom. And
where organic demand makes the noise, a small study of a larger effect is as hard as a large study
of a small one. A pilot uses both to face the study's own ratio of signal to noise. That ratio
matters: a weak effect leaves the delay undetermined, which widens the error.
"""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.features import check_independent
from ib_jax._core.numerics import power_of_two
from ib_jax._core.record import unchecked
from ib_jax._core.schedule import each_number
from ib_jax.estimators.holdout.solve import fit_holdout
from ib_jax.estimators.likelihood.fit import fit
from ib_jax.intensity import organic_rates
from ib_jax.model import Model, check_model, check_policy
from ib_jax.planning.evaluate import chances_and_costs
from ib_jax.planning.kinds import each_kind
from ib_jax.simulation.simulate import simulate

_NORMAL = NormalDist()
_LEVEL = 0.05
_CRITICAL = _NORMAL.inv_cdf(1 - _LEVEL / 2)
# A pilot has this many wins, hold-outs and conversions for each cell of the table.
_PER_CELL, _MOST_AUCTIONS = 64, 2**24
# Raised past these, a pilot's effects would make noise that the study does not have.
_MOST_BETA, _MOST_LIFT = 0.2, 0.2
_PRECISION = 0.04  # Of the pilots' mean error.


@dataclasses.dataclass(frozen=True, eq=False)
class Power:
    """What a study of `num_episodes` users would find.

    Attributes:
        effect: The conversions that ads cause in an episode, exactly. Hold-outs lower it.
        effect_se: The standard error of its estimate; infinite if nobody is shown ads or converts.
    """

    num_episodes: int
    effect: float
    effect_se: float
    _study: "_Study" = dataclasses.field(repr=False)

    @property
    def power(self) -> float:
        """The chance that the estimate's 95% interval leaves out 0."""
        return 0.0 if math.isinf(self.effect_se) else power_at(self.effect / self.effect_se)

    def episodes_for(self, power: float = 0.8) -> int | float:
        """How many episodes give this power: infinitely many if there is no effect.

        It runs pilots of its own, so it hardly depends on `num_episodes`.
        """
        from scipy.optimize import brentq  # Slow to import.

        wanted = check_target(power)
        z, last = brentq(lambda z: power_at(z) - wanted, 0, 20), self
        for _ in range(3):
            if self.effect == 0 or math.isinf(last.effect_se):
                return math.inf
            needed = math.ceil(last.num_episodes * (z * last.effect_se / self.effect) ** 2)
            if 0.8 < needed / last.num_episodes < 1.25:
                break
            last = self._study.of_size(needed)
        return needed


def check_target(power: Any) -> float:
    wanted = float(checks.number("power", power))
    checks.require("power", wanted, _LEVEL * 1.001 < wanted < 1, f"between {_LEVEL} and 1, as 0.8")
    return wanted


def power_at(z: float) -> float:
    """For an effect of `z` standard errors."""
    return _NORMAL.cdf(z - _CRITICAL) + _NORMAL.cdf(-z - _CRITICAL)


def power(
    key: chex.PRNGKey, model: Model, policy: Any, num_episodes: int, holdout: float | None = None
) -> Power:
    """How well `num_episodes` users, bid on by `policy`, would show the effect of the ads.

    The estimator is `fit(episodes, model.delay)`, with organic demand if the model has any. Time
    and memory do not grow with `num_episodes`.

    Args:
        holdout: The chance that each auction is sat out. The estimator is then `fit_holdout`.
    """
    if checks.is_traced(key, model, policy, holdout):
        raise ValueError("power: the model's numbers size its pilots, so call it outside jit.")
    checks.check_key(key)
    check_model(model)
    policy = check_policy(model, policy)
    num_episodes = checks.count("num_episodes", num_episodes)
    share = 0.0 if holdout is None else float(checks.number("holdout", holdout))
    return _Study(key, model, policy, share).of_size(num_episodes)


def holding_out(model: Model, share: float) -> Model:
    """For exact expectations, an auction that is sat out is one that never came."""
    checks.require("holdout", share, 0 <= share < 1, "a share from 0 to below 1, such as 0.1")
    return model.replace(auction_rate=np.asarray(model.auction_rate) * (1 - share))


class _Study:
    """A study of any size."""

    def __init__(self, key: chex.PRNGKey, model: Model, policy: Array, holdout: float) -> None:
        self.key, self.model, self.policy, self.holdout = key, model, policy, holdout
        # For one episode:
        caused, shares = _caused(holding_out(model, holdout), policy), _shares(model)
        self.effect, self.variance, self.moved, self.wins = caused
        if not holdout and self.moved > self.effect:
            raise ValueError(
                "holdout: the policy wins where beta is negative, and fit, the estimator without "
                "hold-outs, takes beta to be 0 or more. Give a share to hold out, such as 0.1."
            )
        if model.audience is not None:
            features = np.asarray(model.audience.features, np.float64)
            check_independent(features.T * shares @ features, "kinds of user")
        rate = float((shares * organic_rates(model)).sum())
        self.organic = rate and rate * float(model.observed_until - 1)
        self.auctions = np.broadcast_to(model.auction_rate, model.horizon).sum()

    def of_size(self, num_episodes: int) -> Power:
        informed = self.wins > 0 and self.organic + self.moved > 0
        variance = self._noise(num_episodes) + self.variance if informed else math.inf
        return Power(num_episodes, self.effect, math.sqrt(variance / num_episodes), self)

    def _noise(self, num_episodes: int) -> float:
        """`num_episodes` times the variance that the estimator would report."""
        model, conversions = self.model, self.organic + self.moved
        enough = _PER_CELL * np.clip(model.horizon * (model.horizon + 1) // 2, 32, 2048)
        most_boost = max(_MOST_BETA * self.wins / self.moved, 1) if self.moved else math.inf
        scarcest = min(self.wins, conversions * most_boost, self.holdout * self.auctions or np.inf)
        wanted = min(enough / scarcest, _MOST_AUCTIONS / model.horizon)
        if self.holdout:  # Its error in a smaller pilot is too wide for a weak effect.
            wanted = max(wanted, min(num_episodes / 8, 8192))
        # In steps of four, so that similar studies share a program.
        size = 2048 * 4 ** math.ceil(math.log(max(wanted / 2048, 1), 4))

        # All rates are raised by `boost`, and the ads' by `lift` as well.
        seen = np.clip(num_episodes * conversions, enough / 16, enough)
        boost = max(seen / (size * conversions), 1)
        lift = math.sqrt(num_episodes / (size * boost))
        if self.moved:
            lift = min(lift, most_boost / boost, _MOST_LIFT * self.organic / self.moved)
        lift = max(lift, 1)
        each = boost * (self.organic + lift * self.moved)
        raised = unchecked(
            model,
            beta=model.beta * float(boost * lift),
            organic_rate=model.organic_rate * float(boost),
        )
        pilot = _Pilot(size, power_of_two(2 * each + 8), self.organic > 0)
        shared, errors = (self.key, raised, self.policy, self.holdout or None), np.zeros(0)
        most = min(6 + num_episodes // size, 64)
        for more in each_number(pilot, range(most), None, *shared):
            errors = np.append(errors, more)
            if not np.isfinite(errors).all():
                return math.inf
            # Stricter at first, when the errors may agree by chance.
            allowed = _PRECISION * errors.mean() * math.sqrt(max(len(errors) - 3, 0))
            if errors.std() < allowed:
                break
        # One pilot's freak error must not decide the mean.
        return float(
            (errors.clip(0, 3 * np.median(errors)) ** 2).mean() * size * conversions / each
        )


@dataclasses.dataclass(frozen=True)
class _Pilot:
    size: int
    capacity: int
    organic: bool

    def __call__(
        self, number: Array, key: chex.PRNGKey, model: Model, policy: Array, holdout: Array | None
    ) -> Array:
        key = jax.random.fold_in(key, number)
        episodes = simulate(key, model, policy, self.size, holdout=holdout, capacity=self.capacity)
        if holdout is None:
            return fit(episodes, model.delay, self.organic).effect_se
        return fit_holdout(episodes, model.delay).effect_se


class _Caused(NamedTuple):
    """Means over users, for one episode."""

    effect: float  # The sum of beta over its wins.
    variance: float  # Of that sum.
    moved: float  # The sum of beta's size.
    wins: float


def _caused(model: Model, policy: Array) -> _Caused:
    kinds = _kinds_tables(model, policy)
    chances, betas = (np.asarray(x).reshape(-1, model.horizon, model.horizon) for x in kinds)
    to_come = np.zeros((4, len(betas), model.horizon + 1))  # Each sum, by kind and gap.
    for h in reversed(range(model.horizon)):
        chance, beta = (x[:, h, : h + 1].astype(np.float64) for x in (chances, betas))
        now = np.stack([beta, beta**2 + 2 * beta * to_come[0, :, :1], abs(beta), 1 + 0 * beta])
        to_come = chance * (now + to_come[..., :1]) + (1 - chance) * to_come[..., 1:]
    first, second, moved, wins = map(float, np.average(to_come[..., 0], 1, _shares(model)))
    return _Caused(first, max(second - first**2, 0), moved, wins)


@jax.jit
def _kinds_tables(model: Model, policy: Array) -> tuple[Array, Array]:
    """Each kind's chance of a win in each cell, and its beta."""

    def tables(kind: Model, bids: Array) -> tuple[Array, Array]:
        rate = jnp.reshape(kind.auction_rate, (-1, 1))
        return rate * chances_and_costs(kind, bids)[0], kind.beta

    return each_kind(tables, model, policy)


def _shares(model: Model) -> np.ndarray:
    share = np.ones(1) if model.audience is None else np.asarray(model.audience.share, np.float64)
    return share / share.sum()
