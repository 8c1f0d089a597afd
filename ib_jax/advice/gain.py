"""The log's auctions again, under the new bids and under the logged ones."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ib_jax._core import checks
from ib_jax.advice.effects import Z_95, Effects
from ib_jax.advice.events import some_users
from ib_jax.advice.histories import Histories
from ib_jax.advice.market import LogMarket
from ib_jax.advice.values import Values
from ib_jax.auctions import Auction
from ib_jax.planning.real_time import Grid, Offers, Streams, expected_spend

_AUCTIONS = 1_500_000


class Gain(NamedTuple):
    """Utility per user over the logged bidding, with a 95% interval."""

    estimate: float
    low: float
    high: float
    unseen_share: float  # Of the new bids' wins: those at rests that few logged wins had.


class Outcome(NamedTuple):
    """Per user."""

    impressions: float
    spend: float
    conversions: float  # Incremental, like their `value`.
    conversions_se: float
    value: float


class Play(NamedTuple):
    won: Bool[np.ndarray, " auction"]
    paid: Float[np.ndarray, " auction"]


class Replay:
    """A sample of a log's users. A price that the log lacks is drawn from its market."""

    def __init__(self, whole: Histories, market: LogMarket, auction: Auction, grid: Grid) -> None:
        kept = some_users(whole, _AUCTIONS)
        self.histories = h = whole.of(kept)
        self.streams, self.auction = Streams(grid, h.count, h.age, h.segment), auction
        self.uniforms, self.round = np.random.default_rng(1).random(len(h.user)), h.round
        self.logged_bid = market.bid[kept[whole.user]]
        if market.is_measured:
            self.price = market.drawn_prices(h, kept[whole.user])
            self.hurdle = np.maximum(
                self.price, np.broadcast_to(auction.reserve, h.horizon)[self.round]
            )

    def expected_spend(self, offer: Offers) -> float:
        """Per user, in the market that the bids were planned for."""
        weight = np.full(len(self.uniforms), 1 / self.histories.num_users)
        return expected_spend(self.streams, weight, self.uniforms, offer)

    def spend(self, offer: Offers) -> float:
        """Per user, at the log's prices."""
        return float(self.new(offer.bid).paid.sum() / self.histories.num_users)

    def new(self, bids: Float[np.ndarray, "row rest"]) -> Play:
        bid, won, _ = self.streams.replay(bids, self.hurdle)
        return self._play(won, bid)

    def logged(self) -> Play:
        """With nothing held out, each state would have had its logged win rate and mean cost."""
        h, grid = self.histories, self.streams.grid
        actual = self._play(h.won, np.where(np.isnan(self.logged_bid), self.price, self.logged_bid))
        if h.bid_on.all():
            return actual
        row, shape = grid.row(h.segment, h.age), (h.num_segments, len(grid.ages), len(grid.rests))
        state = row * shape[2] + grid.column(h.since)

        def mean(values: np.ndarray, among: np.ndarray) -> np.ndarray:
            """A thin state leans on its segment's other ages."""
            total, count = (
                np.bincount(state, x, np.prod(shape)).reshape(shape) for x in (values, among)
            )
            usual = total.sum() / count.sum()
            usual = (total.sum(1, keepdims=True) + 0.01 * usual) / (
                count.sum(1, keepdims=True) + 0.01
            )
            return ((total + usual) / (count + 1)).reshape(-1, shape[2])

        _, won, column = self.streams.replay(mean(h.won, h.bid_on), self.uniforms)
        return Play(won, won * mean(actual.paid, h.won)[row, column])

    def _play(self, won: np.ndarray, bid: np.ndarray) -> Play:
        paid = self.auction.payment(*checks.to_device((bid, self.price, self.round)))
        return Play(won, np.where(won, np.asarray(paid), 0).astype(float))


class _Score(NamedTuple):
    outcome: Outcome
    weights: Float[np.ndarray, " coefficient"]  # Of the value per user.
    utility: Float[np.ndarray, " user"]


def compare(
    replay: Replay,
    bids: np.ndarray,
    explored: float,
    effects: Effects,
    values: Values,
) -> tuple[Gain, Outcome, Outcome]:
    """The gain, and the outcomes before and after."""

    def score(play: Play) -> _Score:
        h = dataclasses.replace(replay.histories, won=play.won)
        basis, value = effects.fit.surface.of_wins(h), values.by_segment[h.segment[h.won]]
        earned, users = value * (basis @ effects.fit.effects.mean), h.num_users
        caused = effects.fit.effects.total(basis.sum(axis=0) / users)
        outcome = Outcome(
            len(value) / users, float(play.paid.sum() / users), *caused, float(earned.sum() / users)
        )
        utility = np.bincount(h.user[h.won], earned - play.paid[h.won], users)
        return _Score(outcome, value @ basis / users, utility)

    before, after = score(replay.logged()), score(replay.new(bids))
    change = after.utility - before.utility
    errors = [
        effects.fit.effects.total(after.weights - before.weights)[1],
        change.std() / len(change) ** 0.5,
        values.relative_se * (after.outcome.value - before.outcome.value),
    ]
    if bids.max() > explored:  # What is gained at prices that nobody saw may be off by a quarter.
        capped = score(replay.new(np.minimum(bids, explored)))
        errors.append((after.utility - capped.utility).mean() / 4)
    gain, margin = float(change.mean()), Z_95 * float(np.linalg.norm(errors))
    wins = effects.by_rest(after.weights)
    unseen = wins[~effects.is_measured()].sum() / max(wins.sum(), 1e-300)
    return Gain(gain, gain - margin, gain + margin, float(unseen)), before.outcome, after.outcome
