"""Maximum likelihood for exponential delays, from sums of a fixed size.

Each batch is shared among its causes once, under the current guesses (an E-step). Plain streaming
EM stops there, and keeps part of every early guess for ever: when causes compete, a batch only
reveals a fraction kappa of a guess's error. So each batch's surprise is scaled up by 1 / kappa,
which makes it a Newton step. Kappa is the observed information over the information that there
would be if every conversion named its cause. Within a round it is a number for each cell. Between
rounds it is a matrix over the 2H + 1 "totals": each round's effect, the organic rate, and each
round's mean delay.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ib_jax._core.blocks import Block
from ib_jax._core.numerics import add_at, dot, ratio, sum_pair
from ib_jax._core.record import Record, unchecked
from ib_jax.delays import Exponential
from ib_jax.estimators.likelihood.score import (
    Impressions,
    Parameters,
    auction_times,
    exposure,
    organic_exposure,
    rivals,
)


class Batch(Record):
    """The E-step's sums, which add over blocks."""

    exposure: Array  # [H, H], wins, each counted by the share of its effect inside the window
    credit: Array  # [H, H], the sum of shares
    squares: Array  # [H, H], the sum of squared shares
    window: Array  # [], rounds of observation
    lags: Array  # [H], the sum of share * lag
    unseen: Array  # [H], conversions expected after the cut-off
    unseen_lags: Array  # [H], the sum of their expected lags
    organic: Array  # [], the sum of organic shares
    gram: Array  # [2H + 1, 2H + 1], the totals' information, from a sample of the conversions

    @classmethod
    def empty(cls, horizon: int, dtype: np.dtype) -> "Batch":
        shapes = [(horizon, horizon)] * 3 + [()] + [(horizon,)] * 3 + [(), (2 * horizon + 1,) * 2]
        return cls(*(jnp.zeros(shape, dtype) for shape in shapes))


class Tally(Record):
    """A parameter's estimate is `amount / exposure`."""

    exposure: Array
    amount: Array

    def add(self, kept: Array, exposure: Array, amount: Array) -> "Tally":
        return Tally(kept * self.exposure + exposure, kept * self.amount + amount)


class Tallies(Record):
    beta: Tally  # [H, H]: conversions per win
    organic: Tally  # []: conversions per round
    lag: Tally  # [H]: rounds of delay per conversion
    sureness: Tally  # [H, H]: squared shares per share, which is a cell's kappa
    observed: Tally  # [2H + 1, 2H + 1]: the totals' information per conversion
    complete: Tally  # [2H + 1]: its diagonal, if every conversion named its cause

    @classmethod
    def empty(cls, horizon: int, dtype: np.dtype) -> "Tallies":
        totals = 2 * horizon + 1
        shapes = (horizon, horizon), (), (horizon,), (horizon, horizon), (totals, totals), (totals,)
        return cls(*(Tally(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype)) for shape in shapes))

    def cell_kappa(self) -> Array:
        """[H, H]. A cell with few conversions borrows the overall value."""
        sure = self.sureness
        return (sure.amount + 5 * (sure.amount.sum() + 1) / (sure.exposure.sum() + 1)) / (
            sure.exposure + 5
        )

    def total_kappa(self) -> tuple[Array, Array]:
        """The totals' kappa, and the square roots of the information that it is relative to."""
        root = jnp.sqrt(self.complete.amount + 1)
        # Trust the linear correction only as far as the data have pinned the guesses down.
        doubt = jnp.minimum(1 / root, 1)
        scale = jnp.sqrt(1 - doubt) / root
        return self.observed.amount * jnp.outer(scale, scale) + jnp.diag(doubt), root

    def effective_exposure(self) -> Array:
        """[H, H], such that the variance of a cell's estimate is beta over it."""
        kappa, credit = self.total_kappa()[0], self.sureness.exposure
        shared = (jnp.diagonal(jnp.linalg.inv(kappa)) - 1 / jnp.diagonal(kappa))[
            : len(credit), None
        ]
        part = ratio(credit, credit.sum(axis=1, keepdims=True))
        return self.beta.exposure / (1 / self.cell_kappa() + part * jnp.maximum(shared, 0))


def e_step(block: Block, beta: Array, rate: Array, organic_rate: Array) -> tuple[Batch, Array]:
    """One block's sums, and how many of its conversions nothing can have caused."""
    window = organic_exposure(block)
    organic_rate = jnp.where(window > 0, organic_rate, 0)
    guess = Parameters(beta, unchecked(Exponential(), rate=rate), organic_rate)
    wins = Impressions.of(block, beta)

    def add_page(sums: tuple[Array, ...], owner: Array, time: Array) -> tuple[Array, ...]:
        page = rivals(wins, guess, owner, time)
        return (
            add_at(sums[0], owner, lax.complex(page.share, page.share**2)),
            sums[1] + dot(page.inverse, page.weight * page.lag),
            sums[2] + organic_rate * page.organic_pull.sum(),
            sums[3] + jnp.isinf(page.log_intensity).sum(dtype=jnp.int32),
        )

    zero = jnp.zeros_like(wins.beta)
    start = lax.complex(zero, zero), zero[0], zero[0, 0], jnp.int32(0)
    shares, lags, organic, causeless = block.fold_pages(add_page, start)
    # The information only sets the length of steps, so a sample of the conversions will do.
    page = rivals(wins, guess, block.owner[0].astype(jnp.int32), block.time[0])
    longer = page.share * (page.lag * rate[None] - 1)
    scores = jnp.hstack([page.share, organic_rate * page.organic_pull[:, None], longer])
    credit, squares = sum_pair(
        wins.cell.ravel(), shares.real.ravel(), shares.imag.ravel(), beta.size
    )
    seen = exposure(block, wins, guess.delay)
    unseen = jnp.where(wins.time < np.inf, wins.beta * (1 - seen), 0)
    cut_at = (jnp.reshape(block.until, (1, -1)) - auction_times(block)).T
    cut_at = jnp.where(cut_at < np.inf, jnp.maximum(cut_at, 0), 0)
    ones = jnp.ones(len(unseen), unseen.dtype)
    return Batch(
        exposure=wins.by_cell(seen),
        credit=credit.reshape(beta.shape),
        squares=squares.reshape(beta.shape),
        window=window,
        lags=lags,
        unseen=dot(ones, unseen),
        unseen_lags=dot(ones, unseen * (cut_at + 1 / rate[None])),
        organic=organic,
        gram=dot(scores.T, scores),
    ), causeless


def add_batch(
    old: Tallies, kept: Array, batch: Batch, beta: Array, rate: Array, organic_rate: Array
) -> Tallies:
    """Fold in a batch that was shared under these guesses, keeping the share `kept` of the past."""
    horizon, expected, credit = len(beta), batch.exposure * beta, batch.credit.sum(axis=1)
    count = credit.sum() + batch.organic
    # Shares ignore a factor common to all causes, so EM corrects that error in full by itself.
    scale = ratio(count, expected.sum() + batch.window * organic_rate)
    conversions, lags = credit + scale * batch.unseen, batch.lags + scale * batch.unseen_lags
    found = jnp.concatenate([credit, batch.organic[None], lags * rate])
    rates = jnp.append(expected.sum(axis=1), batch.window * organic_rate)
    predicted = jnp.concatenate([scale * rates, conversions])

    # A conversion's shares add up to 1, so the rows of their Gram matrix add up to their sums.
    sampled = batch.gram[: horizon + 1, : horizon + 1].sum(axis=1)
    inflate = ratio(count, sampled.sum())
    complete = jnp.concatenate([sampled * inflate, sampled[:-1] * inflate + scale * batch.unseen])
    new = old.replace(
        sureness=old.sureness.add(kept, batch.credit, batch.squares),
        observed=old.observed.add(kept, count, batch.gram * inflate),
        complete=old.complete.add(kept, count, complete),
    )
    kappa, root = new.total_kappa()
    surprise = found - predicted
    # One batch may move an estimate by a fifth more than EM would, which keeps the steps stable.
    fresh = ratio(batch.exposure.sum(), batch.exposure.sum() + kept * old.beta.exposure.sum(), 1.0)
    limit = 0.2 * ratio(1 - fresh, fresh) * predicted
    extra = jnp.clip(jnp.linalg.solve(kappa, surprise / root) * root - surprise, -limit, limit)

    part = ratio(expected, expected.sum(axis=1, keepdims=True))
    gain = 1 / jnp.maximum(new.cell_kappa(), jnp.maximum(fresh, 0.05)) - 1
    within = gain * (batch.credit - part * credit[:, None])
    return new.replace(
        beta=old.beta.add(
            kept, batch.exposure, batch.credit + within + part * extra[:horizon, None]
        ),
        organic=old.organic.add(kept, batch.window, batch.organic + extra[horizon]),
        lag=old.lag.add(kept, conversions, lags + extra[horizon + 1 :] / rate),
    )
