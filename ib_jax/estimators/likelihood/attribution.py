"""Sharing each conversion among its possible causes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.blocks import Block
from ib_jax._core.memory import check_fits
from ib_jax._core.record import Record
from ib_jax._core.schedule import map_blocks
from ib_jax._core.xla import add_at, dot, set_row
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.likelihood import background
from ib_jax.estimators.likelihood.causes import (
    Cause,
    Causes,
    Parameters,
    fold_causes,
    parameters_of,
)


class Attribution(Record):
    """For each of E conversions, in the order of `episodes.events()`, shares that add up to 1.

    Attributes:
        impression: [E, H], the chance that each round's impression caused it.
        organic: [E], the chance that it would have happened anyway.
    """

    impression: np.ndarray
    organic: np.ndarray


def attribute(episodes: Episodes, estimate: Any) -> Attribution:
    """Attribute each conversion, under an estimate from `ib.fit` or under a model."""
    check_episodes(episodes)
    known = episodes.horizon, episodes.observed_until, episodes._num_features
    parameters = parameters_of("estimate", estimate, *known)
    rates = getattr(estimate, "_organic_rates", None)
    if rates is not None:
        parameters = parameters.replace(organic_rate=rates)
    if parameters.flexible:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), episodes._blocks)
        terms = len(jax.eval_shape(background.integrals, one, parameters.delay))
        if len(parameters.organic_rate) not in (terms, 1 + terms * sum(parameters.features)):
            raise ValueError(
                "estimate: its flexible organic demand was fitted to episodes that record other "
                "things, such as a calendar or missing auctions. Fit these episodes."
            )
    slot, episode, time = episodes._slots()
    check_fits(
        (episodes._num_blocks * int(np.prod(episodes._blocks.page_shape)) + len(slot))
        * episodes.horizon
        * time.itemsize,
        f"episodes: attributing {len(slot):,} conversions",
        "Attribute fewer episodes at a time.",
    )
    stacked = episodes._whole(map_blocks(_shares, episodes._stack, parameters))
    shares = np.asarray(stacked).reshape(-1, episodes.horizon + 1)
    result = Attribution(shares[slot, :-1], shares[slot, -1])
    if np.any(result.impression < -1e-4):
        raise ValueError("estimate: a negative beta prevents conversions, so it has no share.")
    causeless = result.impression.sum(axis=1) + result.organic == 0
    if causeless.any():
        first = causeless.argmax()
        raise ValueError(
            f"estimate: nothing in it can cause the conversion of episode {episode[first]} at time "
            f"{time[first]:g}. Fit with organic=True."
        )
    return result


def _shares(block: Block, parameters: Parameters) -> Float[Array, "page slot*(round+1)"]:
    """The last column is organic."""
    (pages, slots), columns = block.page_shape, block.horizon + 1
    first = columns * jnp.arange(slots, dtype=jnp.int32)

    def add_cause(shares: Array, cause: Cause) -> Array:
        return add_at(shares, first + cause.round, cause.share)

    def fill(shares: Array, causes: Causes) -> Array:
        organic = dot(parameters.organic_rate.ravel(), causes.organic_pulls.reshape(-1, slots))[
            :, None
        ]
        start = jnp.pad(organic, ((0, 0), (block.horizon, 0))).ravel()
        return set_row(shares, causes.page.number, causes.fold(add_cause, start))

    return fold_causes(block, parameters, fill, jnp.zeros((pages, slots * columns), block.dtype))
