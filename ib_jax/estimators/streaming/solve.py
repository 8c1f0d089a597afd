"""From the sums to the next guess.

1. One Newton step fits each round's mean effect, organic demand and the delay, which compete.
2. A round's cells never compete, so each differs from that mean by its own surprise.
3. The table is smoothed, and the sums are moved to the new guess.

With features, this is done in components that are uncorrelated among the winners. The first is the
typical user's table.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record
from ib_jax._core.xla import dot
from ib_jax.estimators.streaming.overlap import Overlap, amounts
from ib_jax.estimators.streaming.response import Response, edges
from ib_jax.estimators.streaming.small import along, ridged, times
from ib_jax.estimators.streaming.smoothing import Prior, smooth_components
from ib_jax.estimators.streaming.sums import Constant, Guess, Sums
from ib_jax.estimators.streaming.totals import newton

Kinds = Float[Array, "kind feature"] | None


class Fit(Record):
    sums: Sums  # About the guess.
    guess: Guess
    covariance: Float[Array, "round gap feature feature"]  # Of `guess.beta`.
    prior: Prior
    response: Response

    @classmethod
    def start(cls, kinds: Kinds, rate: Float[Array, " round"], level: Array) -> "Fit":
        """With no effect, since a guess far too high would add more noise than there is."""
        constant = None if kinds is None else Constant.of(kinds)
        noise = jnp.ones(1, rate.dtype) if constant is None else constant.even
        response = Response.exponential(rate)
        beta = jnp.zeros((len(rate), len(rate), len(noise)), rate.dtype)
        organic = jnp.zeros((1 if kinds is None else 2, len(noise)), rate.dtype)
        profile, mass = _profile(response, organic), response.mass()
        guess = Guess(
            beta, organic, profile, _kernel(mass, jnp.ones_like(mass[0])), noise, constant
        )
        covariance = beta[..., None] + jnp.diag(noise * level / 2)[None, None] ** 2
        return cls(Sums.empty(guess), guess, covariance, Prior(beta + 1 / level**2, beta), response)


def solve(fit: Fit, kinds: Kinds, break_even: Array) -> Fit:
    """`break_even` is a beta that stands in for the data until there are some."""
    new = _solve(fit, break_even)[0] if kinds is None else _in_components(fit, kinds, break_even)
    # A few users may fix nothing. Their sums are kept, for a step once there are more.
    sound = jnp.isfinite(new.sums.residual.sum() + new.sums.surprise.sum() + new.covariance.sum())
    return jax.tree.map(lambda new, old: jnp.where(sound, new, old), new, fit)


def _in_components(fit: Fit, kinds: Float[Array, "kind feature"], break_even: Array) -> Fit:
    sums, guess = fit.sums, fit.guess
    basis, dual = _components(sums.wins.sum(axis=(0, 1)), kinds, guess.noise)
    # With few users the sums are singular, and without a margin rounding would make them negative.
    gram = ridged(sums.gram.reshape(-1, len(sums.gram) * len(basis))).reshape(sums.gram.shape)
    wins = ridged(sums.wins)
    turned = sums.replace(gram=along(basis, gram, 1, 3), wins=along(basis, wins, 2, 3))
    new, noise = _solve(_turned(fit.replace(sums=turned), basis, dual), break_even)
    new = _turned(new, dual.T, basis.T)
    # The noise is positive, has a mean of 1 over the kinds, and is even until it has been measured.
    mean = kinds.mean(axis=0)
    part = jnp.maximum(dot(basis.T, noise) * mean, 0)
    part = ratio(part, part.sum()) + (0.05 + 30 / (sums.conversions + 1)) / len(mean)
    return new.replace(
        sums=new.sums.replace(gram=sums.gram, wins=sums.wins),
        guess=new.guess.replace(noise=part / part.sum() / mean),
        covariance=along(basis.T, new.covariance, 2, 3),
    )


def _components(wins: Array, kinds: Array, first: Array) -> tuple[Array, Array]:
    """Rows that are orthogonal among the winners and of one length among the kinds; their dual."""
    size, imagined = len(first), dot(kinds.T, kinds) / len(kinds)
    gram = wins + imagined * (1 + 1e-4 * dot(first, dot(wins, first)))

    def project(rows: Array, k: Array) -> tuple[Array, None]:
        overlap = dot(rows, dot(gram, rows[k]))
        share = jnp.where(np.arange(size, dtype=np.int32) > k, overlap / overlap[k], 0)
        return rows - jnp.outer(share, rows[k]), None

    start = jnp.vstack([first, np.eye(size, dtype=first.dtype)[1:]])
    rows = lax.scan(project, start, jnp.arange(size, dtype=jnp.int32))[0]
    squares = (dot(rows, imagined) * rows).sum(axis=1)
    rows *= jnp.sqrt(squares[0] / squares)[:, None]
    return rows, jnp.linalg.inv(rows * (1 / first)[None]).T / first[None]


def _turned(fit: Fit, basis: Array, dual: Array) -> Fit:
    sums, guess = fit.sums, fit.guess
    return fit.replace(
        sums=sums.replace(
            residual=along(basis, sums.residual, 1), surprise=along(basis, sums.surprise, 2)
        ),
        guess=guess.replace(beta=along(dual, guess.beta, 2), organic=along(dual, guess.organic, 1)),
    )


def _solve(fit: Fit, break_even: Array) -> tuple[Fit, Float[Array, " feature"]]:
    """Also each component's part in the noise."""
    sums, guess, overlap = fit.sums, fit.guess, Overlap.of(fit.sums)
    horizon, means = len(guess.beta), overlap.means(guess)
    rounds, share, wins = slice(-horizon, None), overlap.share, sums.wins[:, :, 0, 0]
    variance = _slot_variance(share * means[:, 0], guess, sums.watched[0])
    # Where wins hardly vary, only a prior bounds their effect: a few times all that was seen.
    spread = 3 * (sums.conversions + 1) / (wins.sum() + 1 / break_even)
    totals = newton(overlap, means, guess.profile, fit.response, variance, spread)
    new = guess.replace(
        organic=guess.organic + totals.step[:-horizon],
        profile=_profile(totals.response, guess.organic),
        kernel=_kernel(totals.response.mass(), variance),
    )
    before = amounts(means, guess.profile)
    surprise = overlap.surprise(guess, new, amounts(means + totals.step, new.profile) - before)
    surprise += times(sums.wins, (totals.step[rounds] - overlap.round_means(surprise))[:, None])

    # The mean effect, given that it is not negative. One conversion is imagined.
    caused = (times(sums.wins, guess.beta) + surprise)[..., 0].sum()
    mean = (caused + 1) / (wins.sum() + 1 / break_even)
    error = jnp.sqrt(totals.common[0] + variance[:horizon].mean() / (wins.sum() + 1))
    level = jnp.maximum((mean + jnp.sqrt(mean**2 + 2.5 * error**2)) / 2, 0.1 * error)
    surprise += sums.wins[..., 0] * jnp.minimum(level - ratio(caused, wins.sum()), 3 * error)

    # A few wins without a conversion are weak evidence, not a precise 0.
    typical = jnp.maximum(guess.beta[..., 0], level / (1 + wins * level / 10))
    noisy, noise = _win_noise(overlap, guess, means, typical)
    noisy += totals.rivalry[:, None] * ratio(wins, wins.sum(axis=1, keepdims=True))
    each = ratio(1, noisy)[..., None]
    beta, covariance, prior = smooth_components(
        guess.beta, surprise * each, sums.wins * each[..., None], fit.prior, level
    )

    new = new.replace(beta=beta)
    covariance += jnp.diag(totals.common)[None, None]
    sums = overlap.moved(guess, new)
    return Fit(sums, new, covariance, prior, totals.response), noise


def _win_noise(
    overlap: Overlap, guess: Guess, means: Array, typical: Float[Array, "round gap"]
) -> tuple[Float[Array, "round gap"], Float[Array, " feature"]]:
    """The variance of an estimate from one win, and each component's part in it.

    It comes from the win's own conversions, `typical`, and from those of the other sources.
    """
    rounds, watched = slice(-len(typical), None), overlap.sums.watched
    seen, mass = guess.kernel * ratio(watched, watched[0])[None], guess.profile[rounds]
    gain, squares = (seen * mass).sum(axis=1), seen * guess.kernel
    own = (squares * jnp.abs(mass)).sum(axis=1)
    noise = (squares[:, None] * overlap.met(amounts(means, guess.profile))[rounds]).sum(axis=2)
    others = jnp.maximum(ratio(noise[:, 0], overlap.share[rounds]) - own * means[rounds, 0], 0)
    return ratio(others[:, None] + own[:, None] * typical, gain[:, None]), noise.sum(axis=0)


def _profile(response: Response, organic: Array) -> Float[Array, "source slot"]:
    mass = response.mass()
    widths = np.append(np.diff(edges(len(mass)))[:-1], 0).astype(mass.dtype)
    return jnp.vstack([np.tile(widths, (len(organic), 1)), mass])


def _kernel(mass: Float[Array, "round slot"], variance: Float[Array, " slot"]) -> Array:
    kernel = mass / variance[None]
    return kernel / (kernel * mass).sum(axis=1, keepdims=True)


def _slot_variance(amounts: Float[Array, " source"], guess: Guess, users: Array) -> Array:
    """Of one user's count. The floor keeps a quiet slot from outweighing the rest."""
    horizon, linear = len(guess.beta), slice(len(guess.organic) - 1, None)
    rate = (jnp.maximum(amounts, 0)[:, None] * jnp.abs(guess.profile))[linear].sum(axis=0)
    return rate + 0.1 * rate.sum(where=guess.profile[0] == 1) / (horizon + 1) + 0.3 / (users + 1)
