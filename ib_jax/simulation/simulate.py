"""Simulating any number of episodes: checking the request and sizing the buffers."""

import math
from typing import Any, NoReturn

import chex
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ib_jax._core import checks, devices
from ib_jax._core.blocks import Block, block_width
from ib_jax._core.draws import key_words
from ib_jax._core.memory import check_fits
from ib_jax._core.numerics import power_of_two
from ib_jax._core.schedule import Blocks, map_blocks, room_for
from ib_jax._core.xla import light_jit
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.intensity import cheapest_path, check_intensity, kinds_tables, organic_rates
from ib_jax.model import Model, check_model, check_policy
from ib_jax.simulation.demand import Demand
from ib_jax.simulation.draws import RedrawnPrices
from ib_jax.simulation.kernel import Job, Run, simulate_block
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
    demand: Demand | None = None,
    capacity: float | None = None,
) -> Episodes:
    """Episodes of `model` under the bid table `policy`, or one for each kind of user.

    One key gives the same episodes on any number of devices, and a longer run extends a shorter.

    Args:
        mesh: Devices to share the work. The episodes stay spread over them.
        holdout: The chance that each auction is sat out at random, for `ib.fit_holdout`.
        user_types: Hidden kinds of users, which move prices and organic rates together.
        demand: Organic demand that changes with age and the calendar, and follows auctions.
        capacity: An upper bound on the mean number of conversions in an episode, with `demand`
            at its peak throughout. It is worked out from a concrete model. For a traced one the
            default is H; if that is too small, `episodes.overflowed` is true, and every use of the
            conversions says so.
    """
    checks.check_key(key)
    check_model(model)
    devices.count(mesh)
    policy = check_policy(model, policy)
    num_episodes = checks.count("num_episodes", num_episodes)
    job = prepare(model, num_episodes, holdout, user_types, demand, capacity)
    check_fits(
        num_episodes / job.width * _block_bytes(job) / len(devices.processes(mesh)),
        f"num_episodes: holding {num_episodes:,} episodes",
        "Use ib.stream, which reduces episodes block by block and never holds them all.",
        mesh,
    )
    episodes = run_episodes(plan_run(key, job, policy, num_episodes), num_episodes, mesh)
    if capacity is not None:
        check_episodes(episodes)
    return episodes


def prepare(
    model: Model,
    num_episodes: int,
    holdout: Any = None,
    user_types: UserTypes | None = None,
    demand: Demand | None = None,
    capacity: float | None = None,
) -> Job:
    """Check the options, and choose the shape of a block."""
    if holdout is not None:
        holdout = checks.number("holdout", holdout, at_least=0, at_most=1)
    if user_types is not None:
        checks.instance("user_types", user_types, UserTypes, "Build one with ib.UserTypes.")
    scales = np.ones(1) if user_types is None else user_types.organic_scale
    if demand is not None:
        checks.instance("demand", demand, Demand, "Build one with ib.Demand.")
        demand.delay._check_horizon("demand.delay", model.horizon)
    given = model.beta, model.organic_rate, model.observed_until, model.audience, scales, demand
    known = not checks.is_traced(given)
    if known:
        least, highest, per_auction = _organic_bounds(np.asarray(scales), demand)
        if least < 1:
            check_intensity(model, max(least, 1e-30))
    if capacity is not None:
        if checks.is_traced(capacity):
            raise ValueError("capacity: it sets a shape, so pass a Python number.")
        most = float(checks.number("capacity", capacity, above=0))
    elif known:
        most = _most_conversions(model, highest) + per_auction * model.horizon
        if num_episodes * model.horizon <= _ROOMY:
            most = max(most, model.horizon)
    else:
        most = model.horizon
    if most > _MAX_CONVERSIONS_EACH:
        raise ValueError(
            f"model: one episode can have {most:.3g} conversions, and the limit is "
            f"{_MAX_CONVERSIONS_EACH:,}. Lower beta or the organic demand."
        )
    width = block_width(num_episodes, most)
    # A block's total is dominated by a Poisson count, which passes this with probability < 1e-14.
    slots = width * most + 8 * math.sqrt(width * most) + 32
    return Job(
        model,
        holdout,
        user_types,
        demand,
        None if model.audience is None else model.audience._edges(),
        width,
        power_of_two(slots),
        negative=_may_prevent(model),
        missing_auctions=checks.is_traced(model.auction_rate)
        or bool(np.any(np.asarray(model.auction_rate) < 1)),
    )


def _may_prevent(model: Model) -> bool:
    """Whether some kind of user may have a negative effect."""
    if checks.is_traced(model.beta):
        return True
    return bool(np.any(np.asarray(model.beta) < 0)) and (
        checks.is_traced(model.audience) or any(x.min() < 0 for _, x in kinds_tables(model))
    )


def _organic_bounds(scales: np.ndarray, demand: Demand | None) -> tuple[float, float, float]:
    """The least and greatest factor on the organic rate, and the most that follow an auction."""
    least, most = float(scales.min()), float(scales.max())
    if demand is None:
        return least, most, 0
    low, high = map(float, jax.tree.map(np.asarray, demand)._extremes())
    return least * low, most * high, most * float(demand.per_auction)


def _most_conversions(model: Model, organic_scale: float) -> float:
    """The highest mean count of any episode, under any policy."""
    gains = np.maximum(np.asarray(model.beta, np.float64), 0).reshape(-1, *model.beta.shape[-2:])
    caused = np.array([-cheapest_path(-gain, np.ones((model.horizon, 1)))[0] for gain in gains])
    if model.audience is not None:
        caused = np.asarray(model.audience.features) @ caused
    organic = organic_rates(model) * organic_scale
    window = float(model.observed_until) - 1 if organic.max() > 0 else 0
    return float(np.max(organic * window + caused))


def _block_bytes(job: Job) -> int:
    size = checks.float_type().itemsize
    flags = 1 / 8 + job.missing_auctions + (job.holdout is not None)
    floats = 1 + 3 * (job.demand is not None) + (job.edges is not None) * (1 + len(job.model.beta))
    return int(job.width * (job.model.horizon * flags + size * floats + 4) + job.slots * (size + 4))


def plan_run(key: chex.PRNGKey, job: Job, policy: Array, num_episodes: int) -> Run:
    full, rest = divmod(num_episodes, job.width)
    run = Run(job, policy, _key_words(key), *checks.to_device((np.int32(full), np.int32(rest))))
    return _no_gradient(run) if checks.is_traced(job, policy) else run


_key_words = light_jit(key_words)


@jax.custom_jvp
def _no_gradient(run: Run) -> Run:
    return run


@_no_gradient.defjvp
def _refuse_gradient(*_: Any) -> NoReturn:
    raise ValueError(
        "simulate: wins and conversions are counts, so a gradient through them would be 0 and "
        "wrong. Differentiate ib.evaluate, the exact expected utility, or pass the model and the "
        "policy through jax.lax.stop_gradient."
    )


def run_episodes(run: Run, num_episodes: int, mesh: Mesh | None, room: int = 0) -> Episodes:
    """The run's episodes, in blocks that could hold `room` of them if that is more."""
    job, each = run.job, devices.count(mesh)
    size = room_for(-(-max(num_episodes, room) // (job.width * each))) * each
    blocks = map_blocks(_stored_block, Blocks(None, size, mesh), run)
    model = job.model
    prices = RedrawnPrices(
        run.words, model.market, job.user_types, model.auction, run.policy, job.price_slope
    )
    return Episodes(blocks, num_episodes, size, mesh, run.policy, prices)


def _stored_block(number: Array, run: Run) -> Block:
    return simulate_block(number, run).replace(hob=None)
