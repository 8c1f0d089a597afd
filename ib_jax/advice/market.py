"""What a log shows of the market, given which of `bid` and `price` it has."""

from typing import NamedTuple

import numpy as np

from ib_jax.advice.histories import Histories
from ib_jax.estimators.censored_market import MarketEstimate, kaplan_meier, win_curve, with_tail
from ib_jax.logs.logs import Logs
from ib_jax.markets import Histogram

_MOST_MARKETS = 400  # Segments times stages of rounds.


class LogMarket(NamedTuple):
    estimate: MarketEstimate | None  # By round. None where the log has neither bids nor prices.
    method: str
    is_measured: bool  # Whether it can say what other bids would have cost.
    warnings: list[str]
    bid: np.ndarray  # [auction], NaN where missing.
    price: np.ndarray  # [auction], the highest other bid, NaN where it was not seen.
    segments: tuple[MarketEstimate, ...] = ()  # Each by round. They may reach past the log's bids.

    def drawn_prices(self, h: Histories, rows: np.ndarray) -> np.ndarray:
        """The price of each auction of `h`, at these rows of the log. It is drawn if not seen."""
        bid, price = np.nan_to_num(self.bid[rows]), self.price[rows].astype(float)
        unseen = np.flatnonzero(np.isnan(price))
        prices = np.asarray(self.segments[0].market.prices, float)
        shape = h.horizon, len(prices)
        weights = np.concatenate([np.broadcast_to(x.market.weights, shape) for x in self.segments])
        cdf = np.pad(np.cumsum(weights, axis=1, dtype=float), ((0, 0), (1, 0)))
        cdf /= cdf[:, -1:]

        market, bid, won = (
            x[unseen] for x in (h.segment * np.int32(h.horizon) + h.round, bid, h.won)
        )
        bid = np.where(won & (bid == 0), prices[-2], bid)
        below = cdf[market, np.where(bid > 0, prices.searchsorted(bid, "right"), 0)]
        u = np.random.default_rng(0).uniform(1e-9, 1 - 1e-9, len(unseen))
        u = np.where(won, u * below, below + u * (1 - below))
        place = (cdf[:, 1:] + 2 * np.arange(len(cdf))[:, None]).ravel().searchsorted(u + 2 * market)
        price[unseen] = np.where(
            won, np.minimum(prices[place % len(prices)], bid), prices[place % len(prices)]
        )
        return price


def pays_its_bid(logs: Logs) -> bool:
    """Whether wins cost what was bid, as in a first-price auction."""
    rows = logs._auctions
    if rows.bid is None or rows.price is None:
        return False
    bid, price = rows.bid[rows.won], rows.price[rows.won]
    known = np.count_nonzero(~np.isnan(bid + price))
    return bool(np.count_nonzero(np.abs(price - bid) <= 1e-4 * bid) > 0.98 * known)


def log_market(logs: Logs, h: Histories, first_price: bool) -> LogMarket:
    """The market, from every auction."""
    won = h.won
    bid, price = (
        np.full(len(won), np.nan, np.float32) if column is None else column.copy()
        for column in (logs._auctions.bid, logs._auctions.price)
    )
    bid[~h.bid_on] = 0
    warnings = _oddities(won, bid, price)
    # On a loss, a price of 0 or below the bid is what was paid, or a floor, but not the HOB.
    price[~won & ((price == 0) | (price < bid))] = np.nan
    priced = np.count_nonzero(won & ~np.isnan(price))
    unknown = np.isnan(bid) & (won | np.isnan(price))

    if priced and np.nanmax(price) > 0 and not pays_its_bid(logs):
        if priced < np.count_nonzero(won):
            warnings.append(
                f"{np.count_nonzero(won) - priced:,} wins have no price. They are taken to have "
                "cost what the others did."
            )
        if blind := np.count_nonzero(unknown & ~won):
            warnings.append(
                f"{blind:,} lost auctions have neither a bid nor a price. They are taken as lost "
                "at the highest price paid, which understates how often higher bids win."
            )
            bid[unknown & ~won] = np.nanmax(price[won])
        whole = kaplan_meier(h.round, won, bid, price, h.horizon)
        segments = _by_segment(h, bid, price, whole, first_price)
        return LogMarket(whole, "kaplan_meier", True, warnings, bid, price, segments)

    price[:] = np.nan
    if not (bid > 0).any():
        return LogMarket(None, "assumed", False, warnings, bid, price)
    cause = "Prices paid are the bids" if pays_its_bid(logs) else "The log has no prices"
    warnings.append(
        f"{cause}, so the market comes from the win rate at each bid, joined by straight lines. "
        "Bids far from those in the log rest on those lines; --prices gives real ones."
    )
    is_varied = len(np.unique(np.nanquantile(bid[bid > 0], np.linspace(0.05, 0.95, 10)))) >= 5
    whole, is_measured = win_curve(won, bid), first_price and is_varied
    return LogMarket(
        whole, "win_rates", is_measured, warnings, bid, price, (whole,) * h.num_segments
    )


def _by_segment(
    h: Histories, bid: np.ndarray, price: np.ndarray, whole: MarketEstimate, first_price: bool
) -> tuple[MarketEstimate, ...]:
    """Under second price a bid never pays more than its worth, so it may pass the log's bids."""
    stages = min(h.horizon, _MOST_MARKETS // h.num_segments)
    stage = np.arange(h.horizon) * stages // h.horizon
    if h.num_segments > 1:
        group = h.segment * np.int32(stages) + stage[h.round]
        whole = kaplan_meier(group, h.won, bid, price, h.num_segments * stages)
    market, highest = whole if first_price else with_tail(whole)
    tables = np.asarray(market.weights).reshape(h.num_segments, stages, -1)
    return tuple(
        MarketEstimate(Histogram(market.prices, table[stage]), highest) for table in tables
    )


def _oddities(won: np.ndarray, bid: np.ndarray, price: np.ndarray) -> list[str]:
    warnings = []
    if dear := np.count_nonzero(won & (price > bid * 1.001)):
        warnings.append(
            f"{dear:,} wins cost more than was bid. Check that bid and price are in the same "
            "units, per impression and not per thousand, and that these are the units of the value."
        )
    if not (~won & (bid != 0)).any():
        warnings.append(
            "The log has no lost auctions. The market is therefore only the part that was won, "
            "and the gain leaves out whatever higher bids might buy."
        )
    return warnings
