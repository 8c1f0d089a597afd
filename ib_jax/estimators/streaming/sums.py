"""The sums of a weighted regression of each slot's conversions on the wins before it.

    E[count[t]] = x @ organic * width[t] + sum over wins of x @ beta[h, gap] * mass[h, t]

with x the user's features. A "source" is organic demand or a round; the rounds come last. Residuals
are about the current guess, so an approximation elsewhere only slows the way to the truth.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ib_jax._core.blocks import Block, Page, next_win
from ib_jax._core.features import weighted
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record
from ib_jax._core.xla import add_at, dot, take
from ib_jax.estimators.streaming.response import slot_of, watched
from ib_jax.estimators.streaming.small import inverse, times


class Constant(Record):
    """One organic rate for all is not linear in features that do not add up to a constant.

    What they lack of one is a second organic source.
    """

    nearest: Float[Array, " feature"]  # features @ nearest is as near to 1 as can be.
    even: Float[Array, " feature"]  # Positive, and features @ even has a mean of 1.

    @classmethod
    def of(cls, kinds: Float[Array, "kind feature"]) -> "Constant":
        mean = kinds.mean(axis=0)
        return cls(times(inverse(dot(kinds.T, kinds) / len(kinds)), mean), 1 / (len(mean) * mean))


class Guess(Record):
    beta: Float[Array, "round gap feature"]
    organic: Float[Array, "organic feature"]  # The last row is the linear part.
    profile: Float[Array, "source slot"]  # The slots' widths, or a round's mass.
    kernel: Float[Array, "round slot"]  # Weighs the residuals into an error of one win's beta.
    noise: Float[Array, " feature"]  # A user's variance is in proportion to features @ noise.
    constant: Constant | None  # None with no features.


class Sums(Record):
    """They add over blocks."""

    gram: Float[Array, "source feature source feature"]
    residual: Float[Array, "source feature slot"]
    watched: Float[Array, " slot"]  # Users.
    conversions: Float[Array, ""]
    wins: Float[Array, "round gap feature feature"]  # Each counts as far as its effect is seen.
    surprise: Float[Array, "round gap feature"]  # wins @ (a cell's own estimate - the guess)

    @classmethod
    def empty(cls, guess: Guess) -> "Sums":
        (sources, slots), cells = guess.profile.shape, guess.beta.shape
        rows = sources, cells[-1]
        shapes = rows + rows, (*rows, slots), (slots,), (), (*cells, cells[-1]), cells
        return cls(*(jnp.zeros(shape, guess.beta.dtype) for shape in shapes))


def block_sums(
    block: Block, lanes: Bool[Array, " episode"], guess: Guess
) -> tuple[Sums, Int[Array, ""]]:
    """The sums of these episodes, and how many of their conversions nothing can have caused."""
    (horizon, _, size), sources = guess.beta.shape, len(guess.profile)
    (until, scale, profile), cell = _last_round(block.until, guess), block.cells()
    seen, (counts, found, causeless) = watched(until, horizon), _counts(block, lanes, guess)
    x, weight, organic = _users(block, lanes, guess)

    present = jnp.vstack(
        [jnp.where(until[None] < np.inf, organic, 0), jnp.where(block.won, seen[:horizon], 0)]
    )
    effects = (take(guess.beta.reshape(-1, size), cell) * x.T[None]).sum(axis=2)
    amounts = present * jnp.vstack([weighted(guess.organic.T[..., None], x), effects])
    residual = jnp.where(seen > 0, scale[:, None] * counts - seen * dot(profile.T, amounts), 0)

    rows, instruments = ((present[:, None] * a[None]).reshape(-1, block.width) for a in (x, weight))
    products = (weight[:, None] * x[None]).reshape(size**2, -1).T[None]
    gain, error = dot(guess.kernel * guess.profile[-horizon:], seen), dot(guess.kernel, residual)
    terms = jnp.dstack([gain[..., None] * products, error[..., None] * weight.T[None]])
    cells = jnp.zeros((horizon**2, terms.shape[2]), x.dtype)
    cells = add_at(cells, cell, terms * present[-horizon:, :, None])
    cells = cells.reshape(horizon, horizon, -1, size)
    return Sums(
        gram=dot(instruments, rows.T).reshape(sources, size, sources, size),
        residual=dot(instruments, residual.T).reshape(sources, size, -1),
        watched=jnp.where(lanes[None], seen, 0).sum(axis=1),
        conversions=found.astype(x.dtype),
        wins=cells[:, :, :-1],
        surprise=cells[:, :, -1],
    ), causeless


def _last_round(until: Float[Array, "*episode"], guess: Guess) -> tuple[Array, Array, Array]:
    """The end of observation, a factor on each slot's count, and the profile of such counts.

    A part of a round is dropped, unless it is all that anyone shows of that round's wins. Then it
    is scaled up to a whole round, as if each source were exponential within it.
    """
    horizon, slots = guess.kernel.shape
    if until.ndim:
        return until, jnp.ones(slots, until.dtype), guess.profile
    whole, part = jnp.divmod(jnp.minimum(until, horizon + 1), 1)
    cut = (np.arange(1, slots + 1, dtype=until.dtype) == whole) & (part >= 0.25)
    first = jnp.pad(jnp.diagonal(guess.profile[-horizon:]), (len(guess.organic), 0))
    stays = 1 - jnp.clip(first, 1e-3, 1 - 1e-3)
    seen = (1 - stays ** jnp.maximum(part, 0.25)) / (1 - stays)
    scale = jnp.where(cut, 1 / jnp.pad(seen[-horizon:], (0, slots - horizon), "edge"), 1)
    profile = guess.profile * jnp.where(cut[None], seen[:, None] * scale[None], 1)
    return jnp.where(cut.any(), whole + 1, until)[None], scale, profile


def _users(block: Block, lanes: Bool[Array, " episode"], guess: Guess) -> tuple[Array, ...]:
    """The features, the same over each user's variance, and each organic source's presence."""
    real = lanes[None].astype(block.dtype)
    if guess.constant is None:
        return real, real, real
    assert block.features is not None
    x = block.features * real
    lacking = 1 - weighted(guess.constant.nearest, x)
    weight = ratio(x, (weighted(guess.noise, x) + jnp.abs(lacking))[None])
    return x, weight, jnp.vstack([ratio(lacking, weighted(guess.constant.even, x)), real])


class _Counts(NamedTuple):
    by_slot: Float[Array, "slot episode"]
    total: Int[Array, ""]
    causeless: Int[Array, ""]  # Before any win, where an endless window rules out organic demand.


def _counts(block: Block, lanes: Bool[Array, " episode"], guess: Guess) -> _Counts:
    slots, none = guess.profile.shape[1], jnp.int32(0)
    first = next_win(block.win_bits, jnp.zeros(block.width, jnp.int32), slots)
    first = jnp.where(block.until == np.inf, first, 0)

    def add(counts: _Counts, page: Page) -> _Counts:
        real = (page.time < np.inf) & take(lanes, page.owner)
        slot = slot_of(page.time, block.horizon)
        return _Counts(
            add_at(counts.by_slot, slot * block.width + page.owner, real.astype(block.dtype)),
            counts.total + real.sum(dtype=jnp.int32),
            counts.causeless + (real & (slot < take(first, page.owner))).sum(dtype=jnp.int32),
        )

    counts = block.fold_pages(add, _Counts(jnp.zeros(slots * block.width, block.dtype), none, none))
    return counts._replace(by_slot=counts.by_slot.reshape(slots, -1))
