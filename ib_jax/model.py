"""The model of one kind of user, and the part of it that a bidder knows beforehand."""

import math
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ib_jax._core import checks
from ib_jax._core.record import STATIC, Record, assign, unchecked
from ib_jax.auctions import Auction, SecondPrice
from ib_jax.delays import Delay, Exponential
from ib_jax.markets import Market


class Campaign(Record):
    """What a bidder knows beforehand. `value` and `max_bid` are one number, or one per round."""

    horizon: int = field(metadata=STATIC)
    value: Any = 1.0
    max_bid: Any = 1.0
    auction: Auction = field(default_factory=SecondPrice)

    def __post_init__(self) -> None:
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

    def __post_init__(self) -> None:
        beta = checks.table("beta", self.beta)
        campaign = Campaign(len(beta), self.value, self.max_bid, self.auction)
        checks.instance("market", self.market, Market, "Pick or subclass one in ib.markets.")
        checks.instance("delay", self.delay, Delay, "Pick or subclass one in ib.delays.")
        self.market._check_horizon("market", len(beta))
        self.delay._check_horizon("delay", len(beta))
        auction_rate = checks.finite("auction_rate", self.auction_rate, at_least=0, at_most=1)
        checks.check_per_round("auction_rate", auction_rate, len(beta))
        until = checks.observed_until(self.observed_until)
        if until.ndim:
            raise ValueError(f"observed_until: got shape {until.shape}, expected one number.")
        assign(
            self,
            beta=beta,
            value=campaign.value,
            max_bid=campaign.max_bid,
            organic_rate=checks.number("organic_rate", self.organic_rate, at_least=0),
            observed_until=checks.to_device(until),
            auction_rate=checks.to_device(auction_rate),
        )
        if not checks.is_traced(self.organic_rate, until):
            check_organic_window(float(self.organic_rate), until)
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
        )


def bidder_model(campaign: Campaign, beta: Array, market: Market, auction_rate: Any) -> Model:
    """A model to plan with, from estimates. It is unchecked, so `beta` may be negative."""
    blank = unchecked(
        object.__new__(Model), delay=Exponential(), organic_rate=0.0, observed_until=math.inf
    )
    known = {"value": campaign.value, "max_bid": campaign.max_bid, "auction": campaign.auction}
    return assign(blank, beta=beta, market=market, auction_rate=auction_rate, **known)


def check_model(model: Any) -> None:
    checks.instance("model", model, Model, "Build one with ib.Model or ib.load_model.")
    if np.ndim(model.beta) != 2:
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


def cheapest_path(cost: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The least sum of cost[h, l] * weight[h, t] over an episode's possible wins, for each t."""
    # Row w is the best total among episodes whose last win so far is round w (0 for none).
    best = np.zeros((len(cost) + 1, weight.shape[1]))
    for h, row in enumerate(cost):
        best[h + 1] = np.min(best[: h + 1] + row[h::-1, None] * weight[h], axis=0)
    return best.min(axis=0)


def check_intensity(model: Model, organic_scale: float = 1.0) -> None:
    """Refuse a model in which some run of wins takes the conversion intensity below zero."""
    if checks.is_traced(model.beta, model.delay) or np.all(np.asarray(model.beta) >= 0):
        return
    beta = np.asarray(model.beta, np.float64)
    rounds = np.arange(model.horizon)[:, None]
    with jax.ensure_compile_time_eval():
        # Look just after each impression, all through its delay law, and far into its tail.
        u = np.concatenate([[1e-6, 1e-3], np.arange(1, 64) / 64, [0.999, 1 - 1e-6]])
        lags = np.asarray(model.delay.quantile(jnp.asarray(u[None]), rounds), np.float64)
        lags = np.broadcast_to(lags, (model.horizon, len(u)))
        lags = np.hstack(
            [lags, lags[:, -1:] * [1.001, 2], np.tile([1e-9, 1 - 1e-9], (len(lags), 1))]
        )
        times = np.unique(rounds + 1 + lags)
        times = times[times < float(model.observed_until)]
        lag = times - (rounds + 1)
        log_pdf = model.delay.log_pdf(jnp.asarray(np.where(lag > 0, lag, 1)), rounds)
    density = np.where(lag > 0, np.exp(np.asarray(log_pdf, np.float64)), 0)
    needed = -cheapest_path(beta, density)
    organic = float(model.organic_rate) * organic_scale
    if needed.max() > organic * (1 + 1e-5):
        raise ValueError(
            f"beta: its negative entries can take the conversion intensity below zero, to "
            f"{organic - needed.max():.3g} at time {times[needed.argmax()]:.3g}. Raise "
            f"organic_rate to at least {needed.max() / organic_scale:.3g}, or shrink them."
        )
