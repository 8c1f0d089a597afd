"""What a log shows of the market, given which of `bid` and `price` it has."""

from typing import NamedTuple

import numpy as np

from ib_jax._core import checks
from ib_jax.estimators.censored_market import MarketEstimate, kaplan_meier, win_curve
from ib_jax.logs.logs import Logs


class LogMarket(NamedTuple):
    estimate: MarketEstimate | None  # None where the log has neither bids nor prices.
    method: str
    is_measured: bool  # Whether it can say what other bids would have cost.
    warnings: list[str]


def pays_its_bid(logs: Logs) -> bool:
    """Whether wins cost what was bid, as in a first-price auction."""
    if logs.bid is None or logs.price is None:
        return False
    bid, price = logs.bid[logs.first_won], logs.price[logs.first_won]
    known = np.count_nonzero(~np.isnan(bid + price))
    return bool(np.count_nonzero(np.abs(price - bid) <= 1e-4 * bid) > 0.98 * known)


def log_market(logs: Logs, first_price: bool) -> LogMarket:
    """The market, from each round's first auction: the one that was won would be a cheap one."""
    present = logs.has_auction
    h = np.broadcast_to(np.arange(logs.horizon, dtype=np.int32), present.shape)[present]
    won = logs.first_won[present]
    bid, price = (
        np.full(len(h), np.nan, checks.float_type()) if table is None else table[present]
        for table in (logs.bid, logs.price)
    )
    if logs.held_out is not None:
        bid[logs.held_out[present]] = 0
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
        return LogMarket(
            kaplan_meier(h, won, bid, price, logs.horizon), "kaplan_meier", True, warnings
        )

    if not (bid > 0).any():
        return LogMarket(None, "assumed", False, warnings)
    cause = "Prices paid are the bids" if pays_its_bid(logs) else "The log has no prices"
    warnings.append(
        f"{cause}, so the market comes from the win rate at each bid, joined by straight lines. "
        "Bids far from those in the log rest on those lines; --prices gives real ones."
    )
    is_varied = len(np.unique(np.nanquantile(bid[bid > 0], np.linspace(0.05, 0.95, 10)))) >= 5
    return LogMarket(win_curve(won, bid), "win_rates", first_price and is_varied, warnings)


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
