"""Sharing each conversion among its possible causes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.blocks import Block, Page
from ib_jax._core.memory import check_fits
from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record
from ib_jax._core.xla import add_at, dot
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.likelihood.design import Coefficients, Design
from ib_jax.estimators.likelihood.intensity import Intensity
from ib_jax.estimators.likelihood.pairs import Listing, Shape
from ib_jax.estimators.likelihood.parameters import parameters_of
from ib_jax.estimators.likelihood.rounds import design_for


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
    at, demand = parameters.coefficients(), getattr(estimate, "_demand", None)
    design = design_for(episodes._stack, parameters.by_features, True, demand and demand.win_rate)
    if demand is not None:
        at = at._replace(fixed=demand.coefficients)
        if len(at.fixed) != design.sizes(*at.cells.shape[1:] or (None,))[1]:
            raise ValueError(
                "estimate: its flexible organic demand was fitted to episodes that record other "
                "things, such as a calendar. Fit these episodes."
            )
    episode, time = episodes.events()
    check_fits(
        3 * len(time) * episodes.horizon * time.itemsize,
        f"episodes: attributing {len(time):,} conversions",
        "Attribute fewer episodes at a time.",
    )
    shares = episodes._per_event(_shares, design, at)
    result = Attribution(shares[:, :-1], shares[:, -1])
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


def _shares(
    block: Block, page: Page, design: Design, at: Coefficients
) -> Float[Array, "slot round+1"]:
    """The last column is organic."""
    slots, horizon = len(page.time), block.horizon
    listing = Listing(design, block, False, Shape(slots, slots * horizon, 1))
    chunk = listing.chunk(page.number * slots)[1]
    found = Intensity.of(chunk, horizon, at, jnp.zeros((), block.dtype))
    pairs = found.pairs
    by_round = jnp.zeros(slots * horizon, block.dtype)
    by_round = add_at(by_round, pairs.point * horizon + pairs.round, found.effect * found.density)
    organic = dot(chunk.fixed, at.fixed)
    if len(at.fixed) > 1:  # Terms of either sign can add up to less than nothing.
        organic = jnp.maximum(organic, jnp.finfo(block.dtype).tiny * at.fixed.any())
    parts = jnp.hstack([by_round.reshape(slots, horizon), organic[:, None]])
    return ratio(parts, parts.sum(axis=1, keepdims=True))
