"""PAMM's total effect, averaged over the delay's time scale.

A cell's own beta is a ratio of noisy sums, and a sum of those has no mean. So the total has a model
of its own. A round's contrasts in its two halves are a normal vector. Its mean is the round's
effect times the shares of the delay that the halves see. After whitening, the vector's length
measures the effect and its angle measures the delay.

A round's log stretch is one that all rounds share, with a component of `Scales` as its prior, plus
a normal departure. Each component gets a Laplace approximation, found by Fisher scoring.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ib_jax._core.numerics import ratio
from ib_jax._core.schedule import repeat_small
from ib_jax._core.xla import light_jit
from ib_jax.delays import Delay
from ib_jax.estimators.delay_scale import SPREAD, Scales, mixture
from ib_jax.estimators.pamm.by_user import Squares, Total
from ib_jax.estimators.pamm.contrasts import Contrasts
from ib_jax.estimators.random_effects import DEPARTURE, integrate_departures

# PAMM sees one round of each win, so the data cannot bound the delay. It takes the prior of a win
# that is observed for this many rounds, whose slowest delay shows an eighth of its conversions.
_WATCHED = 16.0
# A step moves a log stretch by up to 1, and the scales span 6.2. Near the mode, a few suffice.
_STEPS = 10

ByRound = Float[Array, "component round"]
ByHalf = Float[Array, "2 component round"]


def _variance(sums: Contrasts, first: Array, second: Array) -> Float[Array, "... round"]:
    """Of `first * X + second * Y`, from the sums of whole rounds."""
    cross = 2 * first * second * sums.covariance
    return first**2 * sums.first_variance + second**2 * sums.second_variance + cross


def _by_round(sums: Contrasts, factor: Array) -> Contrasts:
    """The sums over each round's cells of `factor` times the contrasts, as [1, round] arrays."""

    def add(table: Array, power: int) -> Array:
        return (factor**power * table).sum(axis=1)[None]

    return Contrasts(
        wins=add(sums.wins, 0),
        weight=add(sums.weight, 1),
        first=add(sums.first, 1),
        second=add(sums.second, 1),
        first_variance=add(sums.first_variance, 2),
        second_variance=add(sums.second_variance, 2),
        covariance=add(sums.covariance, 2),
        dropped=sums.dropped,
    )


def _with_floor(sums: Contrasts) -> Contrasts:
    """A half with no conversion has the variance of half of those it expected, up to half of one.

    That is what Jeffreys' prior adds to a count. In a balanced group, one conversion adds 1/4.
    """
    rate = ratio((sums.first_variance + sums.second_variance).sum(), 2 * sums.weight.sum())
    floor = jnp.minimum(sums.weight * rate, 0.25) / 2
    return sums.replace(
        first_variance=jnp.maximum(sums.first_variance, floor),
        second_variance=jnp.maximum(sums.second_variance, floor),
    )


class _Whitening(NamedTuple):
    """All rounds share one covariance of the halves, up to a factor.

    A round's own would be correlated with its contrasts, and so would bias them.
    """

    first: Float[Array, "1 round"]  # The inverse of the first half's standard deviation.
    second: Float[Array, "1 round"]  # That of the second half's, given the first.
    slope: Float[Array, ""]  # Of the second half on the first.

    @classmethod
    def of(cls, rounds: Contrasts) -> "_Whitening":
        vx, vy, cross = (
            x.sum() for x in (rounds.first_variance, rounds.second_variance, rounds.covariance)
        )
        size = ratio(rounds.first_variance + rounds.second_variance, vx + vy)
        slope = ratio(cross, vx)
        first, second = (ratio(1.0, jnp.sqrt(size * v)) for v in (vx, vy - slope * cross))
        return cls(first, second, slope)

    def apply(self, x: Array, y: Array) -> ByHalf:
        return jnp.stack([self.first * x, self.second * (y - self.slope * x)])

    def transpose(self, z: ByHalf) -> ByHalf:
        return jnp.stack([self.first * z[0] - self.slope * self.second * z[1], self.second * z[1]])


class _Point(NamedTuple):
    """The model at some log stretches, with the rounds' effects integrated out."""

    deviance: Float[Array, " component"]
    score: ByRound
    effect: ByRound
    effect_slope: ByRound  # In the log stretch.
    effect_weights: ByHalf  # The derivative of `effect` in the whitened contrasts.
    score_weights: ByHalf  # That of `score`. Their squares add up to the information.

    @classmethod
    def at(cls, stretch: ByRound, shape: Delay, white: _Whitening, rounds: Contrasts) -> "_Point":
        def unit_effect(stretch: Array) -> ByHalf:
            h = jnp.arange(stretch.shape[1], dtype=jnp.int32)[None, None]
            lags = jnp.stack([0.5 * jnp.exp(-stretch), jnp.exp(-stretch)])
            half, whole = shape.cdf(lags, h)
            return white.apply(half, whole - half)

        unit, slope = jax.jvp(unit_effect, (stretch,), (jnp.ones_like(stretch),))
        inverse = ratio(1.0, jnp.hypot(*unit))[None]
        along = unit * inverse
        across = jnp.stack([-along[1], along[0]])
        measured = white.apply(rounds.first, rounds.second)
        length, residual = (along * measured).sum(axis=0), (across * measured).sum(axis=0)

        # The common effect makes a win equally visible in every round.
        even = rounds.weight * white.first
        common = even * ratio((even * length).sum(axis=1, keepdims=True), (even**2).sum())
        scatter = ((length - common) ** 2).sum(axis=1)
        shrinkage, deviance = integrate_departures(scatter, (even > 0).sum() - 1)
        expected = length - shrinkage[:, None] * (length - common)

        turn, growth = ((x * slope * inverse).sum(axis=0) for x in (across, along))
        effect = length * inverse[0]
        # A delay of which a round sees nothing cannot be weighed.
        blind = ((inverse[0] == 0) & (even > 0)).any(axis=1)
        return cls(
            jnp.where(blind, jnp.inf, deviance + (residual**2).sum(axis=1)),
            expected * turn * residual,
            effect,
            -expected * inverse[0] * growth,
            along * inverse,
            across * (expected * turn)[None],
        )


def _prior_precision_times(x: ByRound) -> ByRound:
    """The prior covariance is DEPARTURE**2 on the diagonal, plus SPREAD**2 everywhere."""
    shared = SPREAD**2 / (DEPARTURE**2 + x.shape[1] * SPREAD**2)
    return (x - shared * x.sum(axis=1, keepdims=True)) / DEPARTURE**2


def _solve(information: ByRound, right: ByRound) -> tuple[ByRound, Float[Array, " component"]]:
    """Solve with the prior's precision plus this diagonal, by the Sherman-Morrison formula.

    Also gives the log determinant of that matrix, up to a constant.
    """
    kept = 1 / (1 + DEPARTURE**2 * information)
    pooled = 1 + SPREAD**2 * (kept * information).sum(axis=1)
    shared = SPREAD**2 * (kept * right).sum(axis=1) / pooled
    log_determinant = jnp.log(pooled) - jnp.log(kept).sum(axis=1)
    return kept * (DEPARTURE**2 * right + shared[:, None]), log_determinant


def _log_scale(shape: Delay, horizon: int, dtype: Any) -> Float[Array, ""]:
    """The mean log of the lag, by the trapezoid rule on the distribution function."""
    logs, step = np.linspace(-10, 10, 41, retstep=True)
    lags = jnp.broadcast_to(jnp.asarray(np.exp(logs)[None], dtype), (horizon, len(logs)))
    shares = shape.cdf(lags, jnp.arange(horizon, dtype=jnp.int32)[:, None])
    return float(logs[-1]) + float(step) * (0.5 - shares.sum() / horizon)


def _is_visible(shape: Delay, scales: Scales, horizon: int) -> Bool[Array, " component"]:
    """Rules out stretches under which the first round sees less than the mean watched round.

    Stretched that far, a peaked delay could hide any effect, and would outweigh all the others.
    """
    lags = jnp.broadcast_to(jnp.exp(-scales.shift)[:, None], (len(scales.shift), horizon))
    seen = shape.cdf(lags, jnp.arange(horizon, dtype=jnp.int32)[None]).mean(axis=1)
    return (scales.shift <= 0) | (seen >= 1 / _WATCHED)


@light_jit
def total(sums: Contrasts, squares: Squares, shape: Delay, given: bool, n: float) -> Total:
    """Of `n` episodes. `given` says whether the user gave `shape`."""
    whole, sums = sums.dropped == 0, _with_floor(squares.widen(sums.by_wins or sums))
    horizon, dtype = len(sums.wins), sums.wins.dtype
    rounds = _by_round(sums, jnp.where(whole, ratio(sums.wins / n, sums.weight), 0))
    white = _Whitening.of(rounds)
    scales = Scales.of(_log_scale(shape, horizon, dtype), jnp.asarray(_WATCHED / 2, dtype), given)

    def point(offsets: ByRound) -> _Point:
        return _Point.at(scales.shift[:, None] + offsets, shape, white, rounds)

    def step(_: Array, offsets: ByRound) -> ByRound:
        at = point(offsets)
        # The angle's second derivative is about as large as its first, so Fisher's information
        # misses a term of the size of the score. Adding it keeps the steps from overshooting.
        curvature = (at.score_weights**2).sum(axis=0) + jnp.abs(at.score)
        return offsets + _solve(curvature, at.score - _prior_precision_times(offsets))[0]

    offsets = repeat_small(_STEPS, _STEPS, step, jnp.zeros((len(scales.shift), horizon), dtype))
    at = point(offsets)
    carried, log_determinant = _solve((at.score_weights**2).sum(axis=0), at.effect_slope)
    influence = white.transpose(at.effect_weights + carried[None] * at.score_weights)
    from_prior = (carried * _prior_precision_times(carried)).sum(axis=1)
    variances = _variance(rounds, *influence).sum(axis=1) + from_prior

    penalty = (offsets * _prior_precision_times(offsets)).sum(axis=1)
    # Integrating out the common effect, which has a flat prior, leaves its error as a factor.
    common_se = (rounds.weight * white.first * jnp.hypot(*at.effect_weights)).sum(axis=1)
    log_evidence = jnp.log(common_se) - (at.deviance + penalty + log_determinant) / 2
    weights = scales.weights(jnp.where(_is_visible(shape, scales, horizon), log_evidence, -jnp.inf))
    effect, variance = mixture(weights, at.effect.sum(axis=1), variances)

    influence = jnp.where(weights[None, :, None] > 0, weights[None, :, None] * influence, 0).sum(1)
    caused = influence[0, :, None] * sums.first + influence[1, :, None] * sums.second
    # The second pass weighs every match alike, so its factor applies to the variance of such a sum.
    alike = _by_round(sums, ratio(rounds.weight.sum(), sums.weight.sum()))
    variance += (squares.across() - 1) * _variance(alike, *influence[:, None]).sum()
    effect_se = jnp.where((white.first > 0).any(), jnp.sqrt(variance), jnp.inf)
    return Total(effect, effect_se, influence, ratio(caused, sums.weight))
