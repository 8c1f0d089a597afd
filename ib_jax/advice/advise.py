"""From logs to what the ads cause, how sure that is, and what to bid."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ib_jax import delays
from ib_jax._core import checks
from ib_jax.advice import doubts
from ib_jax.advice.credit import exposure, last_touch
from ib_jax.advice.effects import ESTIMATORS, Effects, choose_and_estimate
from ib_jax.advice.gain import Gain, cross_fitted_gain
from ib_jax.advice.market import LogMarket, log_market, pays_its_bid
from ib_jax.advice.verdict import Verdict, judge
from ib_jax.auctions import Auction, FirstPrice, SecondPrice
from ib_jax.estimators.estimate import Estimate
from ib_jax.logs.logs import Logs
from ib_jax.markets import Market, Uniform
from ib_jax.model import Campaign, Model
from ib_jax.planning.plan import plan


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """What `ib.advise` found. Tables are [H, H].

    Attributes:
        policy: The bids to place.
        model: The model for which they are best. Its beta is steadied, and per impression.
        gain: `estimate`, `low` and `high` of the utility per user over the logged bidding, or
            None where the log cannot price it; a warning then says why.
        last_touch: The conversions whose latest impression was in each cell.
        incremental: The conversions in the log that each cell's impressions caused.
        incremental_se: The standard error of their total.
        assumption: What the estimate rests on.
        warnings: Everything that should temper trust in the above, the logs' own included.
        logs: The logs that it came from.
    """

    policy: np.ndarray
    model: Model
    gain: Gain | None
    last_touch: np.ndarray
    incremental: np.ndarray
    incremental_se: float
    assumption: str
    warnings: tuple[str, ...]
    logs: Logs
    _effects: Effects
    _verdict: Verdict
    _market_method: str

    @property
    def estimate(self) -> Estimate:
        """The effects as estimated, with their standard errors."""
        return self._effects.estimate

    def __repr__(self) -> str:
        return (
            f"Advice(horizon={self.model.horizon}, gain={self.gain}, warnings={len(self.warnings)})"
        )


def advise(
    logs: Logs,
    value: float,
    *,
    auction: Auction | None = None,
    market: Market | None = None,
    max_bid: float | None = None,
    estimator: str = "auto",
    delay: str = "auto",
    organic: bool = True,
    progress: Callable[[str], None] = lambda step: None,
) -> Advice:
    """Estimates what the logged ads caused, and plans the bids that earn the most.

    Args:
        logs: From `ib.read_logs`.
        value: What one conversion is worth, in the units of the prices.
        auction: The payment rule. The default is second price, unless wins cost what was bid.
        market: Prices to plan against, in place of those in the log.
        max_bid: A cap on bids, below the one that the log itself sets.
        estimator: "holdout", "likelihood", or "auto" to use hold-outs where the log has them.
        delay: A family, or "auto" for the one that fits best.
        organic: Whether users may convert without an ad: at a constant rate or, if the log
            rejects that, as in `ib.fit(organic="flexible")`.
        progress: Called with the name of each step as it starts.
    """
    checks.instance("logs", logs, Logs, "Use ib.read_logs.")
    check_options(value, max_bid, estimator, delay)
    doubts.check_support(logs)
    auction = auction or (FirstPrice() if pays_its_bid(logs) else SecondPrice())
    Campaign(logs.horizon, value, auction=auction)
    first_price = isinstance(auction, FirstPrice)

    progress("Estimating the effects")
    organic = organic and bool(np.isfinite(logs.observed_until).all())
    effects, verdict = judge(logs, choose_and_estimate(logs, estimator, delay, organic))

    def build(effects: Effects, seen: LogMarket, market: Market | None) -> Model:
        return _model(logs, effects, seen, market, auction, value, max_bid)

    def build_half(half: Logs, effects: Effects) -> tuple[Model, Model]:
        seen = log_market(half, first_price)
        if seen.estimate is None:
            raise ValueError("they have no prices")
        return build(effects, seen, market), build(effects, seen, None)

    progress("Planning the bids")
    seen = log_market(logs, first_price)
    model = build(effects, seen, market)
    policy = np.asarray(plan(model).policy)
    warnings = [*verdict.cautions, *effects.warnings, *logs.warnings]
    warnings += doubts.about_effects(logs, effects, verdict.prompt)
    if market is None:
        warnings += doubts.about_market(seen, model, policy, max_bid)

    gain, obstacle = None, doubts.obstacle_to_gain(logs, verdict.passed, seen, first_price)
    if obstacle is None:
        progress("Scoring the bids on users that they were not chosen on")
        try:
            gain = cross_fitted_gain(logs, effects.method, build_half, first_price)
        except ValueError as error:
            obstacle = f"half of the users are too few to fit ({error})"
    if gain is None:
        warnings.append(f"The gain over the logged bidding is not estimated: {obstacle}.")
    else:
        warnings += doubts.about_gain(gain)

    exposed = _exposure(logs, effects)
    return Advice(
        policy=policy,
        model=model,
        gain=gain,
        last_touch=last_touch(logs),
        incremental=effects.filled() * exposed,
        incremental_se=effects.error(exposed),
        assumption=doubts.assumption(effects.method),
        warnings=tuple(warnings),
        logs=logs,
        _effects=effects,
        _verdict=verdict,
        _market_method=seen.method if market is None else "given",
    )


def check_options(value: float, max_bid: float | None, estimator: str, delay: str) -> None:
    """Refuses a bad option of `advise`; a caller can do so before reading any log."""
    for name, amount in (("value", value), ("max_bid", 1 if max_bid is None else max_bid)):
        if checks.finite(name, amount, above=0).ndim:
            raise ValueError(f"{name}: got {amount!r}, expected one number.")
    checks.choice("estimator", estimator, ESTIMATORS)
    checks.choice("delay", delay, ["auto", *delays.FAMILIES])


def _model(
    logs: Logs,
    effects: Effects,
    seen: LogMarket,
    market: Market | None,
    auction: Auction,
    value: float,
    max_bid: float | None,
) -> Model:
    beta = effects.steadied().mean / logs.impressions_per_win
    highest = value * (beta.max() or 1)  # No win is worth more than its own effect by much.
    if market is None and seen.estimate is not None:
        market, highest = seen.estimate
    elif market is None:
        # Prices at which bidding the mean worth would win as often as the log did.
        worth = value * np.average(beta, weights=np.asarray(effects.estimate.wins, float))
        market = Uniform(0.0, (worth or highest) * logs.has_auction.sum() / logs.won.sum())
    organic_rate = effects.estimate.organic_rate
    return Model(
        beta=beta,
        market=market,
        delay=effects.estimate.delay,
        value=value,
        max_bid=min(highest, max_bid or highest),
        auction=auction,
        organic_rate=_organic_rate(logs, effects) if organic_rate is None else organic_rate,
        observed_until=max(logs.observed_until.max(), logs.horizon + 1),
        auction_rate=1.0 if (logs.auction_rate == 1).all() else logs.auction_rate,
    )


def _exposure(logs: Logs, effects: Effects) -> np.ndarray:
    """[H, H]. The plain contrast has counted only what was watched, so there a win counts whole."""
    if effects.method.uses_contrast:
        return np.asarray(effects.estimate.wins, float)
    return exposure(logs, effects.estimate.delay)


def _organic_rate(logs: Logs, effects: Effects) -> float:
    """The conversions that ads did not cause, over the time watched."""
    caused = (np.asarray(effects.estimate.beta) * _exposure(logs, effects)).sum()
    rate = max(len(logs.time) - caused, 0) / (logs.observed_until - 1).sum()
    return float(rate) if effects.method.organic else 0.0
