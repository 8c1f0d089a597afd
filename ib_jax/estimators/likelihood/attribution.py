"""Sharing each conversion among its possible causes."""

import functools
from typing import Any

import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core.blocks import Block, on_gathered
from ib_jax._core.compile import tuned_jit
from ib_jax._core.memory import check_fits
from ib_jax._core.record import Record
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.likelihood.score import Impressions, Parameters, check_parameters, rivals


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
    if getattr(estimate, "organic_rate", None) is None:
        raise ValueError("estimate: it has no organic_rate. Pass the result of ib.fit, or a model.")
    parameters = check_parameters(
        episodes.horizon,
        episodes.observed_until,
        estimate.beta,
        estimate.delay,
        estimate.organic_rate,
    )
    if np.any(np.asarray(parameters.beta) < 0):
        raise ValueError("estimate: a negative beta prevents conversions, so it has no share.")
    slot, episode, time = episodes._slots()
    check_fits(
        (episodes._blocks.time.size + len(slot)) * episodes.horizon * time.itemsize,
        f"episodes: attributing {len(slot):,} conversions",
        "Attribute fewer episodes at a time.",
    )
    shares, organic = _shares(episodes._blocks, parameters, episodes._mesh)
    result = Attribution(
        np.asarray(shares).reshape(-1, episodes.horizon)[slot], np.asarray(organic).ravel()[slot]
    )
    causeless = result.impression.sum(axis=1) + result.organic == 0
    if causeless.any():
        first = causeless.argmax()
        raise ValueError(
            f"estimate: nothing in it can cause the conversion of episode {episode[first]} at time "
            f"{time[first]:g}. Fit with organic=True."
        )
    return result


@tuned_jit(2)
def _shares(blocks: Block, parameters: Parameters, mesh: Mesh | None) -> tuple[Array, Array]:
    def one_block(parameters: Parameters, block: Block) -> tuple[Array, Array]:
        wins = Impressions.of(block, parameters.beta)
        page = rivals(wins, parameters, block.owner.ravel().astype(np.int32), block.time.ravel())
        return page.share, parameters.organic_rate * page.organic_pull

    def all_blocks(blocks: Block, parameters: Parameters) -> tuple[Array, Array]:
        return lax.map(functools.partial(one_block, parameters), blocks)

    return on_gathered(mesh, all_blocks, blocks, parameters)
