"""From logs to what the ads cause, how sure that is, and what to bid."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ib_jax import delays
from ib_jax._core import checks
from ib_jax._core.record import unchecked
from ib_jax._core.threads import one_blas_thread
from ib_jax.advice import doubts
from ib_jax.advice.credit import last_touch
from ib_jax.advice.effects import Effects
from ib_jax.advice.events import histories_of
from ib_jax.advice.gain import Gain, Outcome, Replay, compare
from ib_jax.advice.market import LogMarket, log_market, pays_its_bid
from ib_jax.advice.rule import BidRule, plan_worth
from ib_jax.advice.values import Values, check_orders, order_values
from ib_jax.advice.verdict import ESTIMATORS, Verdict, judge
from ib_jax.auctions import Auction, FirstPrice, SecondPrice
from ib_jax.delays import Delay
from ib_jax.estimators.estimate import Estimate
from ib_jax.logs.logs import Logs
from ib_jax.markets import Market, Uniform
from ib_jax.model import Campaign, Model
from ib_jax.planning.plan import plan
from ib_jax.planning.real_time import afford


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """What `ib.advise` found. `bid` is the advice, and the [H, H] tables sum it up by round.

    Attributes:
        estimate: The effects, with standard errors. Its beta is that of a whole won round.
        gain: `estimate`, `low` and `high` of the utility per user of following `bid` over the
            logged bidding, or None where the log cannot price it; a warning then says why.
        policy: The bids of a bidder who buys at most one impression in a round.
        model: The model for which they are best. Its beta is steadied, and per impression.
        last_touch: The conversions whose latest impression was in each cell.
        incremental: The conversions in the log that each cell's impressions caused.
        incremental_se: The standard error of their total.
        assumption: What the estimate rests on.
        warnings: Everything that should temper trust in the above, the logs' own included.
        logs: The logs that it came from.
    """

    estimate: Estimate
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
    _rule: BidRule
    _values: Values
    _budget: float | None
    _outcomes: tuple[Outcome, ...]  # Before and after, if there is a gain.

    def bid(self, age: Any, since: Any, segment: Any = None) -> np.ndarray:
        """The bid in each auction. The arguments broadcast.

        Args:
            age: Seconds since the user's first auction. Past the horizon, the last bids go on.
            since: Seconds since their last impression, or `inf` if they have had none.
            segment: The value of the column `by` of `ib.read_logs`, as text.
        """
        return self._rule.bid(age, since, segment)

    def __repr__(self) -> str:
        return (
            f"Advice(horizon={self.model.horizon}, gain={self.gain}, warnings={len(self.warnings)})"
        )


def advise(
    logs: Logs,
    value: float | str,
    *,
    budget: float | None = None,
    auction: Auction | None = None,
    market: Market | None = None,
    max_bid: float | None = None,
    estimator: str = "auto",
    delay: str | Delay = "auto",
    organic: bool = True,
    progress: Callable[[str], None] = lambda step: None,
) -> Advice:
    """Estimates what the logged ads caused, and plans the bids that earn the most.

    Args:
        logs: From `ib.read_logs`.
        value: What one conversion is worth, in the units of the prices, or the column of order
            values that `ib.read_logs` was given as "conversion_value".
        budget: A cap on the mean spend per user.
        auction: The payment rule. The default is second price, unless wins cost what was bid.
        market: Prices to plan against, in place of those in the log.
        max_bid: A cap on bids, below the one that the log itself sets.
        estimator: "likelihood" compares wins with lost auctions and hold-outs, and "holdout" with
            hold-outs alone. "auto" takes the first unless it fails a check.
        delay: A family, "auto" for an exponential that bends as far as the data ask, or a delay in
            rounds. Its time scale is trusted to within a factor of two, which narrows a weak
            effect's interval.
        organic: Whether users may convert without an ad, at a rate that varies with time, between
            users and after auctions.
        progress: Called with the name of each step as it starts.
    """
    checks.instance("logs", logs, Logs, "Use ib.read_logs.")
    check_options(value, budget, max_bid, estimator, delay)
    if isinstance(delay, Delay):
        delay._check_horizon("delay", logs.horizon)
    doubts.check_support(logs, organic)
    if isinstance(value, str):
        check_orders(logs, value)
    auction = auction or (FirstPrice() if pays_its_bid(logs) else SecondPrice())
    Campaign(logs.horizon, auction=auction)
    if market is not None:
        Model(beta=np.zeros((logs.horizon,) * 2), market=market)
    first_price = isinstance(auction, FirstPrice)

    h, organic = histories_of(logs), bool(organic and np.isfinite(logs.observed_until).all())
    with one_blas_thread():
        effects, verdict = judge(h, estimator, delay, organic, isinstance(value, str), progress)
    estimate = effects.estimate(h, organic)
    if isinstance(value, str):
        assert effects.fit.shares is not None
        values = order_values(h, np.asarray(logs._conversions.value), effects.fit.shares)
    else:
        values = Values(np.full(h.num_segments, float(value)), float(value))

    progress("Planning the bids")
    seen = log_market(logs, h, first_price)
    model = _model(logs, effects, estimate, seen, market, auction, values.mean, max_bid)
    models = _of_segments(model, seen, market, max_bid, h.num_segments)
    grid, offers, worth = plan_worth(h, effects, values.by_segment, models, budget)
    replay = Replay(h, seen, auction, grid)
    spend = replay.spend if seen.is_measured and market is None else replay.expected_spend
    shading = afford(offers, worth, spend, budget)
    bids = offers.at(shading * worth).bid
    rule = BidRule.of(logs._segments, grid, h.round_seconds, bids)

    warnings = [*verdict.cautions, *verdict.warnings, *logs.warnings]
    warnings += doubts.about_effects(logs, effects, verdict.prompt)
    if market is None:
        warnings += doubts.about_market(seen, float(bids.max()), max_bid)
    gain = None
    outcomes: list[Outcome] = []
    if obstacle := doubts.obstacle_to_gain(logs, verdict.passed, seen, first_price):
        warnings.append(f"The gain over the logged bidding is not estimated: {obstacle}.")
    else:
        progress("Replaying the log with the new bids")
        assert seen.estimate is not None
        gain, *outcomes = compare(replay, bids, seen.estimate.max_bid, effects, values)
        warnings += doubts.about_gain(gain)

    return Advice(
        estimate=estimate,
        policy=np.asarray(plan(model.replace(value=shading * values.mean)).policy),
        model=model,
        gain=gain,
        last_touch=last_touch(logs),
        incremental=(effects.tallies.watched @ effects.fit.effects.mean).reshape(model.beta.shape),
        incremental_se=effects.total(watched=True).se * h.num_users,
        assumption=doubts.assumption(verdict, effects.uses_contrast),
        warnings=tuple(warnings),
        logs=logs,
        _effects=effects,
        _verdict=verdict,
        _market_method=seen.method if market is None else "given",
        _rule=rule,
        _values=values,
        _budget=None if budget is None else float(budget),
        _outcomes=tuple(outcomes),
    )


def check_options(
    value: float | str,
    budget: float | None,
    max_bid: float | None,
    estimator: str,
    delay: str | Delay,
) -> None:
    """Refuses a bad option of `advise`; a caller can do so before reading any log."""
    amounts = {
        "value": 1 if isinstance(value, str) else value,
        "budget": budget,
        "max_bid": max_bid,
    }
    for name, amount in amounts.items():
        bound = {"at_least" if name == "budget" else "above": 0}
        if (amount is not None or name == "value") and checks.finite(name, amount, **bound).ndim:
            raise ValueError(f"{name}: got {amount!r}, expected one number.")
    checks.choice("estimator", estimator, ESTIMATORS)
    if not isinstance(delay, Delay):
        checks.choice("delay", delay, ["auto", *delays.FAMILIES])


def _model(
    logs: Logs,
    effects: Effects,
    estimate: Estimate,
    seen: LogMarket,
    market: Market | None,
    auction: Auction,
    value: float,
    max_bid: float | None,
) -> Model:
    beta = effects.steadied()
    highest = value * (beta.max() or 1)  # No win is worth more than its own effect by much.
    if market is None and seen.estimate is not None:
        market, highest = seen.estimate
    elif market is None:
        # Prices at which bidding the mean worth would win as often as the log did.
        worth = value * np.average(beta, weights=effects.wins)
        market = Uniform(0.0, (worth or highest) / logs._auctions.won.mean())
    return Model(
        beta=beta,
        market=market,
        delay=estimate.delay,
        value=value,
        max_bid=min(highest, max_bid or highest),
        auction=auction,
        organic_rate=estimate.organic_rate,
        observed_until=max(logs.observed_until.max(), logs.horizon + 1),
        auction_rate=1.0 if (logs.auction_rate == 1).all() else logs.auction_rate,
    )


def _of_segments(
    model: Model, seen: LogMarket, market: Market | None, max_bid: float | None, count: int
) -> list[Model]:
    """The model with each segment's market and highest bid."""
    markets: Any = seen.segments
    if market is not None or not markets:  # Nothing in the log bounds a segment's bids.
        markets = [(model.market, 1000 * float(model.max_bid))] * count
    return [
        unchecked(model, market=prices, max_bid=checks.number("max_bid", min(top, max_bid or top)))
        for prices, top in markets
    ]
