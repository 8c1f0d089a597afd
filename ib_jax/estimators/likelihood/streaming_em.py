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
from jax import Array
from jaxtyping import Bool, Float

from ib_jax._core.blocks import Block
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record, unchecked
from ib_jax._core.schedule import when
from ib_jax._core.xla import add_at, dot, paired, take
from ib_jax.delays import Exponential
from ib_jax.estimators.likelihood.causes import Cause, Causes, Parameters, fold_causes
from ib_jax.estimators.likelihood.score import Crediting, exposure, window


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


def e_step(
    block: Block, sampled: Bool[Array, ""], beta: Array, rate: Array, organic_rate: Array
) -> tuple[Batch, Array]:
    """One block's sums, and how many of its conversions nothing can have caused.

    The information only sets the length of steps, so one page of the `sampled` blocks will do.
    """
    organic_rate = jnp.where(window(block).sum() > 0, organic_rate, 0)
    guess = Parameters(beta, unchecked(Exponential(), rate=rate), organic_rate)

    def add_page(sums: tuple[Crediting, Array], causes: Causes) -> tuple[Crediting, Array]:
        crediting, gram = sums
        gram = when(sampled & (causes.page.number == 0), lambda _: _gram(causes, rate), gram)
        return crediting.add(causes), gram

    start = Crediting.start(guess), jnp.zeros((2 * len(rate) + 1,) * 2, rate.dtype)
    crediting, gram = fold_causes(block, guess, add_page, start)
    gained, due = crediting.finish(guess), exposure(block, guess)
    credit, unseen = beta * gained.pull, (beta * (due.wins - due.seen)).sum(axis=1)
    # The slope of log f in the rate is 1 / rate - lag, so the gradients hold the lags.
    return Batch(
        exposure=due.seen,
        credit=credit,
        squares=beta**2 * gained.squares,
        window=due.window,
        lags=credit.sum(axis=1) / rate - vars(gained.delay)["rate"],
        unseen=unseen,
        unseen_lags=unseen / rate + vars(due.delay)["rate"],
        organic=organic_rate * gained.organic_pull,
        gram=gram,
    ), gained.causeless


def _gram(causes: Causes, rate: Float[Array, " round"]) -> Float[Array, "total total"]:
    slots = len(causes.inverse)
    first = len(rate) * jnp.arange(slots, dtype=jnp.int32)

    def add(scores: Array, cause: Cause) -> Array:
        longer = cause.share * (cause.lag * take(rate, cause.round) - 1)
        return add_at(scores, first + cause.round, *paired(cause.share, longer))

    zero = jnp.zeros(slots * len(rate), rate.dtype)
    by_round = causes.fold(add, *paired(zero, zero)).reshape(slots, -1)
    organic = causes.parameters.organic_rate * causes.organic_pull[:, None]
    scores = jnp.hstack([by_round.real, organic, by_round.imag])
    return dot(scores.T, scores)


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
