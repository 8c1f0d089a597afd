"""Simulating any number of episodes: sizing the buffers, and spreading blocks over devices."""

import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ib_jax._core import checks
from ib_jax._core.blocks import Block, across, block_width
from ib_jax._core.compile import tuned_jit
from ib_jax._core.draws import Words
from ib_jax._core.memory import check_fits
from ib_jax._core.numerics import power_of_two
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.model import Model, cheapest_path, check_intensity, check_model
from ib_jax.simulation.kernel import Job, simulate_block
from ib_jax.simulation.user_types import UserTypes

# Up to this many auctions, buffers have room for beta = 1 whatever the model, so that models with
# different numbers share one program. Past it, filling spare room costs more than compiling.
_ROOMY = 2**23
_MAX_CONVERSIONS_EACH = 2**26


def simulate(
    key: chex.PRNGKey,
    model: Model,
    policy: Any,
    num_episodes: int,
    mesh: Mesh | None = None,
    *,
    holdout: Any = None,
    user_types: UserTypes | None = None,
    capacity: float | None = None,
) -> Episodes:
    """Episodes of `model` under the bid table `policy`.

    One key gives the same episodes on any number of devices, and a longer run extends a shorter.

    Args:
        mesh: Devices to share the work. The episodes stay spread over them.
        holdout: The chance that each auction is sat out at random, for `ib.fit_holdout`.
        user_types: Hidden kinds of users, which move prices and organic rates together.
        capacity: An upper bound on the mean number of conversions in an episode. It is worked out
            from a concrete model. For a traced one the default is H; if that is too small,
            `episodes.overflowed` is true, and every use of the conversions says so.
    """
    checks.check_key(key)
    check_model(model)
    policy = checks.table("policy", policy, model.horizon, at_least=0)
    num_episodes = checks.count("num_episodes", num_episodes)
    job = prepare(model, num_episodes, holdout=holdout, user_types=user_types, capacity=capacity)
    num_blocks = count_blocks(job, num_episodes, mesh)
    processes = 1 if mesh is None else len({device.process_index for device in mesh.devices.flat})
    check_fits(
        num_blocks * block_bytes(job) / processes,
        f"num_episodes: holding {num_episodes:,} episodes",
        "Use ib.stream, which reduces episodes block by block and never holds them all.",
    )
    blocks = simulate_blocks(job, policy, key, *divide(num_episodes, job), num_blocks, mesh)
    episodes = Episodes(blocks, policy, num_episodes, mesh)
    if capacity is not None:
        check_episodes(episodes)
    return episodes


def prepare(
    model: Model,
    num_episodes: int,
    *,
    holdout: Any = None,
    user_types: UserTypes | None = None,
    capacity: float | None = None,
) -> Job:
    """Check the options, and choose the shape of a block."""
    if holdout is not None:
        holdout = checks.number("holdout", holdout, at_least=0, at_most=1)
    if user_types is not None:
        checks.instance("user_types", user_types, UserTypes, "Build one with ib.UserTypes.")
    scales = np.ones(1) if user_types is None else user_types.organic_scale
    known = not checks.is_traced(model.beta, model.organic_rate, model.observed_until, scales)
    if capacity is not None:
        if checks.is_traced(capacity):
            raise ValueError("capacity: it sets a shape, so pass a Python number.")
        most = float(checks.number("capacity", capacity, above=0))
    elif known:
        most = _most_conversions(model, float(np.max(np.asarray(scales))))
        if num_episodes * model.horizon <= _ROOMY:
            most = max(most, model.horizon)
    else:
        most = model.horizon
    if known and user_types is not None:
        check_intensity(model, max(float(np.min(np.asarray(scales))), 1e-30))
    if most > _MAX_CONVERSIONS_EACH:
        raise ValueError(
            f"model: one episode can have {most:.3g} conversions, and the limit is "
            f"{_MAX_CONVERSIONS_EACH:,}. Lower beta or organic_rate."
        )
    width = block_width(num_episodes, most)
    # A block's total is dominated by a Poisson count, which passes this with probability < 1e-14.
    slots = width * most + 8 * math.sqrt(width * most) + 32
    return Job(
        model,
        holdout,
        user_types,
        width,
        power_of_two(slots),
        negative=checks.is_traced(model.beta) or bool(np.any(np.asarray(model.beta) < 0)),
        missing_auctions=checks.is_traced(model.auction_rate)
        or bool(np.any(np.asarray(model.auction_rate) < 1)),
    )


def _most_conversions(model: Model, organic_scale: float) -> float:
    """The highest mean count of any episode, under any policy."""
    gain = np.maximum(np.asarray(model.beta, np.float64), 0)
    organic = float(model.organic_rate) * organic_scale
    window = float(model.observed_until) - 1 if organic > 0 else 0
    return organic * window - float(cheapest_path(-gain, np.ones((model.horizon, 1)))[0])


def count_blocks(job: Job, num_episodes: int, mesh: Mesh | None) -> int:
    """Enough blocks for the episodes, and the same number on each device."""
    if mesh is not None:
        checks.instance("mesh", mesh, Mesh, "Build one with jax.make_mesh.")
    devices = 1 if mesh is None else mesh.size
    return -(-num_episodes // (job.width * devices)) * devices


def block_bytes(job: Job) -> int:
    size = checks.float_type().itemsize
    return job.width * (job.model.horizon * (size + 3) + size) + job.slots * (size + 4)


def divide(num_episodes: int, job: Job) -> tuple[Any, Any]:
    """The number of full blocks, and of episodes in the next: the product may not fit 32 bits."""
    full, rest = divmod(num_episodes, job.width)
    return np.uint32(full), np.int32(rest)


def key_words(key: chex.PRNGKey) -> Words:
    first, second = jax.random.bits(key, (2,), jnp.uint32)
    return first, second


def block_at(
    job: Job, policy: Array, words: Words, full: Array, rest: Array, index: Array
) -> Block:
    """Block `index` of a run of `full` blocks and `rest` more episodes."""
    size = jnp.where(index < full, job.width, jnp.where(index == full, rest, 0))
    return simulate_block(job, policy, words, index, size.astype(jnp.int32))


@tuned_jit(5, 6)
def simulate_blocks(
    job: Job,
    policy: Array,
    key: chex.PRNGKey,
    full: Array,
    rest: Array,
    num_blocks: int,
    mesh: Mesh | None,
) -> Block:
    def local(*arguments: Any) -> Block:
        index = jnp.arange(
            num_blocks if mesh is None else num_blocks // mesh.size, dtype=jnp.uint32
        )
        if mesh is not None:
            index += len(index) * lax.axis_index(mesh.axis_names).astype(jnp.uint32)
        return lax.map(functools.partial(block_at, *arguments), index)

    run = local if mesh is None else across(mesh, local, [False] * 5, True)
    return run(job, policy, key_words(key), full, rest)
