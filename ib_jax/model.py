"""The model of an episode, and the part of it that a bidder knows beforehand."""

import math
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core import checks
from ib_jax._core.features import check_features, for_kind
from ib_jax._core.record import STATIC, Record, assign, unchecked
from ib_jax.auctions import Auction, SecondPrice
from ib_jax.audience import Audience, price_factor
from ib_jax.delays import Delay, Exponential
from ib_jax.intensity import check_intensity, organic_rates
from ib_jax.markets import Market, Scaled, scaled


class Campaign(Record):
    """What a bidder knows beforehand. `value` and `max_bid` are one number, or one per round.

    `features` is [M, d], those of the audience if there is one.
    """

    horizon: int = field(metadata=STATIC)
    value: Any = 1.0
    max_bid: Any = 1.0
    auction: Auction = field(default_factory=SecondPrice)
    features: Any = None

    def __post_init__(self) -> None:
        if self.features is not None:
            assign(self, features=checks.to_device(check_features(self.features, "kind of user")))
        horizon = checks.count("horizon", self.horizon)
        value = checks.finite("value", self.value, at_least=0)
        max_bid = checks.finite("max_bid", self.max_bid, above=0)
        checks.check_per_round("value", value, horizon)
        checks.check_per_round("max_bid", max_bid, horizon)
        checks.instance("auction", self.auction, Auction, "Pick or subclass one in ib.auctions.")
        self.auction._check_horizon("auction", horizon)
        assign(
            self,
            horizon=horizon,
            value=checks.to_device(value),
            max_bid=checks.to_device(max_bid),
        )


class Model(Record):
    """Everything about an episode: what ads cause, when, and what they cost.

    Attributes:
        beta: [H, H], the conversions that a win in round h at gap l causes, at [h - 1, l - 1].
        market: The law of the highest other bid.
        delay: The law of the lag from an impression to each conversion that it causes.
        value: What one conversion is worth.
        max_bid: The highest bid that planners and learners may place.
        auction: The payment rule and the reserve.
        organic_rate: Conversions per round that come with no ad.
        observed_until: Conversions are seen on [1, observed_until).
        auction_rate: The chance that a round has an auction: one number, or one per round.
        audience: Kinds of users, with d features each. Then `beta` is [d, H, H] and kind m has the
            table `features[m] @ beta`. `organic_rate` is one number, or [d] and linear likewise.
    """

    beta: Any
    market: Market
    delay: Delay = field(default_factory=Exponential)
    value: Any = 1.0
    max_bid: Any = 1.0
    auction: Auction = field(default_factory=SecondPrice)
    organic_rate: Any = 0.0
    observed_until: Any = math.inf
    auction_rate: Any = 1.0
    audience: Audience | None = None

    def __post_init__(self) -> None:
        count = None
        if self.audience is not None:
            checks.instance("audience", self.audience, Audience, "Build one with ib.Audience.")
            count = self.audience.features.shape[-1]
        beta = check_beta(self.beta, count, None)
        horizon = beta.shape[-1]
        campaign = Campaign(horizon, self.value, self.max_bid, self.auction)
        checks.instance("market", self.market, Market, "Pick or subclass one in ib.markets.")
        checks.instance("delay", self.delay, Delay, "Pick or subclass one in ib.delays.")
        self.market._check_horizon("market", horizon)
        self.delay._check_horizon("delay", horizon)
        auction_rate = checks.finite("auction_rate", self.auction_rate, at_least=0, at_most=1)
        checks.check_per_round("auction_rate", auction_rate, horizon)
        until = checks.observed_until(self.observed_until)
        if until.ndim:
            raise ValueError(f"observed_until: got shape {until.shape}, expected one number.")
        assign(
            self,
            beta=beta,
            value=campaign.value,
            max_bid=campaign.max_bid,
            organic_rate=check_organic_rate(self.organic_rate, count),
            observed_until=checks.to_device(until),
            auction_rate=checks.to_device(auction_rate),
        )
        if not checks.is_traced(self.organic_rate, until, self.audience):
            rates = organic_rates(self)
            checks.require("features @ organic_rate", rates, rates >= 0, "zero or more")
            check_organic_window(rates.max(), until)
            check_intensity(self)

    @property
    def horizon(self) -> int:
        """H, the number of rounds."""
        return self.beta.shape[-1]

    @property
    def campaign(self) -> Campaign:
        return assign(
            object.__new__(Campaign),
            horizon=self.horizon,
            value=self.value,
            max_bid=self.max_bid,
            auction=self.auction,
            features=None if self.audience is None else self.audience.features,
        )

    def given(self, m: Any) -> "Model":
        """Kind `m` of the audience, counted from 0, as an ordinary model."""
        check_model(self)
        if self.audience is None:
            raise ValueError("given: this model has no audience, so it is its only kind of user.")
        kinds, index = len(self.audience.features), m if checks.is_traced(m) else np.asarray(m)
        if index.shape or not jnp.issubdtype(index.dtype, jnp.integer):
            raise ValueError(f"m: got {m!r:.60}, expected one whole number. Map with jax.vmap.")
        checks.require("m", index, (index >= -kinds) & (index < kinds), f"a kind below {kinds}")
        with jax.ensure_compile_time_eval():  # So that a caller's jit can still check it.
            features = jnp.asarray(self.audience.features).at[index].get(mode="fill")
            factor = jnp.exp((features * self.audience.price_slope).sum())
            return unchecked(self._kind(features), market=scaled(self.market, factor))

    def _kind(self, features: Float[Array, " feature"]) -> "Model":
        assert self.audience is not None
        rate, factor = self.organic_rate, price_factor(self.audience.price_slope, features[:, None])
        return unchecked(
            self,
            beta=for_kind(features, self.beta),
            organic_rate=for_kind(features, rate) if jnp.ndim(rate) else rate,
            market=Scaled(self.market, factor[0]),
            audience=None,
        )


def check_beta(beta: Any, features: int | None, horizon: int | None) -> Array:
    if features is not None:
        return checks.tables("beta", beta, features, "feature", horizon)
    if checks.depth(beta) == 3:
        raise ValueError(
            "beta: it has three axes, and there are no features. Pass an audience with a table for "
            "each feature, or one [H, H] table. Map over a batch with jax.vmap."
        )
    return checks.table("beta", beta, horizon)


def check_organic_rate(rate: Any, features: int | None) -> Array:
    if features is None or not checks.depth(rate):
        return checks.number("organic_rate", rate, at_least=0)
    rates = checks.finite("organic_rate", rate)
    if rates.shape != (features,):
        raise ValueError(
            f"organic_rate: got shape {rates.shape}, expected one number or {features} "
            "(one per feature)."
        )
    return checks.to_device(rates)


def check_policy(model: Model | Campaign, policy: Any, name: str = "policy") -> Array:
    """One table for all, or one for each kind of user."""
    features = (model.campaign if isinstance(model, Model) else model).features
    if features is None or checks.depth(policy) < 3:
        return checks.table(name, policy, model.horizon, at_least=0)
    return checks.tables(name, policy, len(features), "kind of user", model.horizon, at_least=0)


def bidder_model(
    campaign: Campaign,
    beta: Array,
    market: Market,
    auction_rate: Any,
    audience: Audience | None = None,
) -> Model:
    """A model to plan with, from estimates. It is unchecked, so `beta` may be negative."""
    blank = unchecked(
        object.__new__(Model), delay=Exponential(), organic_rate=0.0, observed_until=math.inf
    )
    known = {"value": campaign.value, "max_bid": campaign.max_bid, "auction": campaign.auction}
    return assign(
        blank, beta=beta, market=market, auction_rate=auction_rate, audience=audience, **known
    )


def check_model(model: Any) -> None:
    checks.instance("model", model, Model, "Build one with ib.Model or ib.load_model.")
    if np.ndim(model.beta) != (2 if model.audience is None else 3):
        raise ValueError(
            f"model: beta has shape {np.shape(model.beta)}, so this is a batch of models. "
            "Map over it with jax.vmap."
        )


def check_organic_window(organic_rate: float, observed_until: Any) -> None:
    if organic_rate > 0 and np.any(np.isinf(observed_until)):
        raise ValueError(
            "observed_until: it is infinite, but organic conversions (organic_rate) need a finite "
            "window. Set observed_until."
        )
