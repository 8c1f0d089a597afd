"""Pairwise moment matching: Algorithm 1 of the paper, and its variants."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ib_jax._core import checks
from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import Blocks, add_up, program
from ib_jax.delays import Delay, Exponential
from ib_jax.episodes import Episodes, check_episodes
from ib_jax.estimators.estimate import Estimate, cell_fields
from ib_jax.estimators.pamm import history_match, state_match
from ib_jax.estimators.pamm.by_user import Squares, Total, measure
from ib_jax.estimators.pamm.contrasts import Contrasts
from ib_jax.estimators.pamm.state_match import StateSums
from ib_jax.estimators.pamm.total import total


def pamm(
    episodes: Episodes,
    match: str = "history",
    pool_rate: bool = False,
    *,
    delay: Delay | None = None,
) -> Estimate:
    """Estimate beta by comparing winners with matched losers. The defaults are Algorithm 1.

    It is blind to features, so kinds of user that win at different rates bias it, unless "state"
    tells them apart by their bids. `effect` counts the wins of every cell that has a match.

    Args:
        match: "history" matches on every earlier win, and runs out of matches at long horizons.
            "state" matches on the gap and the bid; without bids, one policy must have bid them all.
        pool_rate: Take each cell's delay from its whole round, which is far less noisy.
        delay: A delay of the right shape, whose scale is solved for. `effect` trusts its scale to
            within a factor of two. The default is an exponential delay of unknown scale.
    """
    check_episodes(episodes)
    checks.choice("match", match, ("history", "state"))
    check_on_the_round(episodes)
    shape = check_shape(delay, episodes.horizon)
    policy = episodes._policy if match == "state" else None
    run = _program(match, bool(pool_rate))
    return run(episodes._stack, policy, float(episodes.num_episodes), shape, delay is not None)


@functools.cache
def _program(match: str, pool_rate: bool) -> Callable[..., Estimate]:
    def run(blocks: Blocks, policy: Array | None, n: float, shape: Delay, given: bool) -> Estimate:
        if match == "state":
            ranges = state_match.bid_ranges(blocks, policy)
            counts = add_up(StateSums.add, blocks, ranges, zero=StateSums.zero)
            sums = state_match.to_contrasts(counts)
            again = functools.partial(measure, state_match.squares, blocks, ranges, counts.episodes)
        else:
            matched = history_match.matched(blocks)
            sums = add_up(history_match.contrasts, *matched)
            again = functools.partial(measure, history_match.squares, *matched)
        squares = again(total(sums, Squares.alike(), shape, given, n))
        return solve(sums, squares, n, shape, given, pool_rate)

    return program(run)


def check_on_the_round(episodes: Episodes) -> None:
    if episodes._blocks.auction_time is not None:
        raise ValueError(
            "episodes: PAMM needs round h at time h, and these have their own auction times. "
            "Use ib.fit or LikelihoodUcb."
        )


def check_shape(delay: Delay | None, horizon: int) -> Delay:
    if delay is None:
        return Exponential()
    checks.instance("delay", delay, Delay, "Pass one of ib.delays, such as Gamma(2, 1).")
    delay._check_horizon("delay", horizon)
    return delay


def exponential_beta(mu: Array, eta: Array) -> Array:
    """The paper's estimate mu**2 / (mu - eta); NaN or infinite where it is undefined."""
    # On a few conversions the two are often equal, and the order of a sum must not part them.
    return mu * (mu / jnp.where(jnp.abs(mu - eta) > 1e-5 * jnp.abs(mu), mu - eta, 0))


def _invert(shape: Delay, rho: Array) -> tuple[Array, Array]:
    """Solve eta / mu = `rho` [H, any] for the log of the delay's stretch, and F(1) after it."""
    h = jnp.arange(len(rho))[:, None]
    if type(shape) is Exponential:
        rate = -2 * jnp.log(rho)
        return jnp.log(shape.at(shape.rate, h, rho) / rate), 1 - jnp.maximum(rho, 0) ** 2

    def seen(log_stretch: Array, lag: float) -> Array:
        return shape.cdf(lag * jnp.exp(-log_stretch), h)

    def first_share(log_stretch: Array) -> Array:
        return ratio(seen(log_stretch, 0.5), seen(log_stretch, 1.0))

    target = 1 / (1 + rho)

    def crosses(a: Array, b: Array) -> Array:
        above = jax.vmap(first_share)(jnp.stack([a, b])) > lax.stop_gradient(target)[None]
        return above[0] != above[1]

    def approach(i: Array, low: Array) -> Array:
        # Some shapes have several solutions. Walking inwards keeps the one nearest the given scale.
        left = jnp.where(i % 2 == 0, 64 - i // 2, i // 2 - 65).astype(low.dtype) / 8
        return jnp.where(crosses(*(jnp.full_like(low, x) for x in (left, left + 1 / 8))), left, low)

    def halve(i: Array, low: Array) -> Array:
        middle = low + 0.5 ** (i + 4).astype(low.dtype)
        return jnp.where(crosses(low, middle), low, middle)

    x = lax.fori_loop(jnp.int32(0), jnp.int32(130), approach, jnp.zeros_like(rho))
    x = lax.stop_gradient(lax.fori_loop(jnp.int32(0), jnp.int32(30), halve, x))
    share, slope = jax.jvp(first_share, (x,), (jnp.ones_like(x),))
    solved = (jnp.abs(share - target) < 1e-4) & (jnp.abs(slope) > 1e-5)
    # Equal to x, with the derivative that the implicit function theorem gives it.
    x = x + (target - lax.stop_gradient(target)) / slope
    # With nothing in the second half, the scale is unknown but the whole effect was seen.
    return jnp.where(solved, x, jnp.nan), jnp.where(
        rho <= 0, 1, jnp.where(solved, seen(x, 1.0), -1)
    )


def solve(
    sums: Contrasts, squares: Squares, n: float, shape: Delay, given: bool, pool_rate: bool
) -> Estimate:
    """The estimate from the sums of `n` episodes. `given` says whether the user gave `shape`."""
    return _estimate(sums, squares, total(sums, squares, shape, given, n), shape, pool_rate)


@functools.partial(jax.jit, static_argnums=4)
def _estimate(
    sums: Contrasts, squares: Squares, found: Total, shape: Delay, pool_rate: bool
) -> Estimate:
    """Moments to parameters, with standard errors by the delta method."""
    sums = squares.widen(sums)
    x, y = sums.first, sums.second
    # A half with no conversion still has the uncertainty of one.
    floor = ratio(sums.weight, sums.wins) ** 2
    vx, vy = jnp.maximum(sums.first_variance, floor), jnp.maximum(sums.second_variance, floor)

    def covariance(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        """Between two linear functions of each cell's (x, y)."""
        return a[0] * b[0] * vx + a[1] * b[1] * vy + (a[0] * b[1] + a[1] * b[0]) * sums.covariance

    def by_round(table: Array) -> Array:
        return table.sum(axis=1, keepdims=True)

    # Clearly negative cells change sign when pooling, or they would cancel the positive ones.
    negative = x + y < -4 * jnp.sqrt(vx + vy + 2 * sums.covariance)
    sign = jnp.where(negative & pool_rate, -1, 1).astype(x.dtype)
    pooled = by_round(sign * x)
    rho = by_round(sign * y) / pooled
    rho_slope = -rho * sign / pooled, sign / pooled
    rho_variance = by_round(covariance(rho_slope, rho_slope))
    (log_stretch, seen), (stretch_slope, seen_slope) = jax.jvp(
        functools.partial(_invert, shape), (rho,), (jnp.ones_like(rho),)
    )

    def cell_beta(x: Array, y: Array) -> tuple[Array, Array]:
        mu, eta = x / sums.weight, y / sums.weight
        if pool_rate:
            return (mu + eta) / seen, jnp.broadcast_to((seen > 0) & (rho > -1), x.shape)
        if type(shape) is Exponential:
            return exponential_beta(mu, eta), mu * (mu - eta) > 0
        own = _invert(shape, eta / mu)[1]
        return (mu + eta) / own, own > 0

    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    beta, x_slope, solved = jax.jvp(cell_beta, (x, y), (one, zero), has_aux=True)
    slope = x_slope, jax.jvp(cell_beta, (x, y), (zero, one), has_aux=True)[1]
    own = covariance(slope, slope)
    # Pooling adds the error of the round's rho, which every cell of the round shares.
    through_rho = -beta * seen_slope / seen if pool_rate else zero
    link = covariance(slope, rho_slope) if pool_rate else zero
    shared = rho_variance if pool_rate else 0
    variance = own + 2 * through_rho * link + through_rho**2 * shared
    whole = sums.dropped == 0
    fields = cell_fields(beta, variance, solved & (sums.weight > 0) & whole)

    log_stretch_se = (jnp.abs(stretch_slope) * jnp.sqrt(rho_variance))[:, 0]
    known = jnp.isfinite(log_stretch[:, 0]) & jnp.isfinite(log_stretch_se) & whole
    delay, delay_se = _stretch(shape, log_stretch[:, 0], log_stretch_se, known)
    return Estimate(
        **fields,
        wins=sums.wins,
        delay=delay,
        delay_se=delay_se,
        effect=found.effect,
        effect_se=found.effect_se,
        converged=whole,
    )


def _stretch(shape: Delay, log_stretch: Array, se: Array, known: Array) -> tuple[Delay, Delay]:
    """The delay and its standard errors. An undetermined round keeps the scale of `shape`."""

    def stretch(x: Array) -> Delay:
        return shape.stretched(jnp.exp(x))

    at = jnp.where(known, log_stretch, 0)
    delay, change = jax.jvp(stretch, (at,), (jnp.where(known, se, 0),))
    unknown = jax.jvp(stretch, (at,), ((~known).astype(at.dtype),))[1]
    return delay, jax.tree.map(lambda a, b: jnp.where(b == 0, jnp.abs(a), jnp.inf), change, unknown)
