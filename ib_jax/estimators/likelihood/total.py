"""The total effect, fit for a test of no effect, and the checks of organic demand and the delay.

Beside organic demand, cells that may not be negative add up to an effect even where there is none,
and a free delay finds the lags at which noise looks like one. So the total has a fit of its own: a
smooth table times one factor, with a tighter prior on the delay. From there it takes one Newton
step in which every rate may turn negative, and its error comes from each user's own score.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jaxtyping import Bool, Float

from ib_jax._core.blocks import Block
from ib_jax._core.features import by_feature, table_at
from ib_jax._core.numerics import ratio
from ib_jax._core.xla import add_at, dot, take
from ib_jax.delays import seen_by
from ib_jax.estimators.free_delay import FreeDelay
from ib_jax.estimators.likelihood import background
from ib_jax.estimators.likelihood.causes import Cause, Causes, Parameters, fold_causes
from ib_jax.estimators.likelihood.information import extra_scores, invert, with_ridge
from ib_jax.estimators.likelihood.score import windows

_GAPS, _SPANS = 3, 4
_PRESSED = 3.5  # Standard errors.
_UNSURE = 0.5  # The share of an extrapolation that counts as error.


def groups(horizon: int) -> Float[np.ndarray, " cell"]:
    """The cells that step together: by span of rounds, and by a gap of 1, up to 3, or more."""
    h, column = np.indices((horizon, horizon))
    gap = np.where(column == h, 2, np.searchsorted([1, 3], column, "right"))
    return (h * _SPANS // horizon * _GAPS + gap).ravel().astype(np.int32)


class Scores(NamedTuple):
    """Columns: groups by feature, organic terms, the delay's offsets, and wins by bin of lag."""

    pull: Float[Array, " column"]
    total: Float[Array, " column"]
    information: Float[Array, "column column"]
    by_user: Float[Array, "column column"]
    users: Float[Array, ""]
    heights: Float[Array, " column"]  # The sum of pull times the column's own term.


class _Pages(NamedTuple):
    pull: Float[Array, "episode column"]
    information: Float[Array, "column column"]
    heights: Float[Array, " column"]


def scores(block: Block, parameters: Parameters) -> Scores:
    group, count = jnp.asarray(groups(block.horizon)), _GAPS * _SPANS
    first = count * jnp.arange(block.time.shape[1], dtype=jnp.int32)
    activity = _activity(block, parameters)

    def add_cause(pulls: Array, cause: Cause) -> Array:
        return add_at(pulls, first + take(group, cause.cell), cause.pull)

    def add_page(sums: _Pages, causes: Causes) -> _Pages:
        ads = causes.fold(add_cause, jnp.zeros(len(first) * count, block.dtype)).reshape(-1, count)
        ads = by_feature(ads, causes.features).reshape(len(ads), -1)
        lags = background.by_lag(block, block.won, [(0, block.horizon)], *causes.page.finite())
        lags *= (causes.organic_pull * take(activity, causes.page.owner))[None]
        columns = jnp.hstack([ads, extra_scores(causes), lags.T])
        return _Pages(
            add_at(sums.pull, causes.page.owner, columns),
            sums.information + dot(columns.T, columns),
            sums.heights + dot(ratio(1.0, causes.organic_pull), columns**2),
        )

    due = _exposures(block, parameters, take(group, block.cells()))
    zero = jnp.zeros_like(due)
    pages = fold_causes(block, parameters, add_page, _Pages(zero, jnp.diag(zero[0]), zero[0]))
    own = pages.pull - due
    sums = pages.pull.sum(axis=0), own.sum(axis=0), pages.information, dot(own.T, own)
    return Scores(*sums, block.size.astype(block.dtype), pages.heights)


def _exposures(
    block: Block, parameters: Parameters, group: Array
) -> Float[Array, "episode column"]:
    """The gradient of each episode's expected count."""
    free, episode = FreeDelay(parameters.delay), jnp.arange(block.width, dtype=jnp.int32)
    left = jnp.reshape(block.until, (1, -1)) - background.auction_times(block)
    seen = jnp.where(block.won, seen_by(parameters.delay, left, block.rounds), 0)
    ads = add_at(
        jnp.zeros(block.width * _GAPS * _SPANS, block.dtype),
        episode[None] * _GAPS * _SPANS + group,
        seen,
    )
    features = parameters.features_in(block)
    ads = by_feature(ads.reshape(block.width, -1), features)
    rates = jnp.where(block.won, table_at(parameters.beta, block.cells(), features), 0)
    if parameters.flexible:
        members = background.members(block, background.spans(block.horizon))
        echo = parameters.echo_rates(parameters.features_in(block, organic=True))
        rates += jnp.where(block.contested, dot(members.T, echo), 0)

    def expected(offsets: Array, rates: Array, left: Array) -> Array:
        return (rates * seen_by(free.build(offsets), left, block.rounds[:, 0])).sum()

    slopes = jax.vmap(jax.grad(expected), (None, 1, 1))(
        jnp.zeros(free.size, block.dtype), rates, left
    )
    organic = windows(block, parameters).reshape(-1, block.width)
    lags = background.by_lag_integrals(block, block.won, [(0, block.horizon)])
    return jnp.hstack(
        [
            ads.reshape(block.width, -1),
            organic.T,
            slopes,
            lags.T * _activity(block, parameters)[:, None],
        ]
    )


def _activity(block: Block, parameters: Parameters) -> Float[Array, " episode"]:
    """The scale of a user's effects by lag. Those of users who never convert would have no end."""
    features, traits = (parameters.features_in(block, organic) for organic in (False, True))
    if features is None or traits is None:
        return jnp.ones(block.width, block.dtype)
    constant, rates = parameters.organic_rate[0], parameters.organic_rate[1:]
    organic = constant + dot(rates.reshape(-1, len(traits)).mean(axis=0), traits)
    return organic + dot(parameters.beta.mean(axis=(1, 2)), features)


def _inverse(matrix: Array, used: Array) -> Array:
    return invert(jnp.where(used[:, None] & used[None], matrix, 0))[0]


class Step(NamedTuple):
    """The log-likelihood near a fit, in the columns of `Scores`."""

    gradient: Float[Array, " column"]
    matrix: Float[Array, "column column"]
    excess: Float[Array, "column column"]  # The users' own variance, less the model's.
    fitted: Bool[Array, " column"]  # The columns that the model has.
    pressed: Bool[Array, " column"]
    varying: Bool[Array, " column"]  # The organic terms that are not constant in time.

    @classmethod
    def of(cls, sums: Scores, allowed: Array, organic_rate: Float[Array, "*feature"]) -> "Step":
        """`organic_rate` is the mean among the users who have each feature."""
        features = sum(organic_rate.shape)
        first, lags = _GAPS * _SPANS * max(features, 1), len(background.LAGS) - 1
        offsets = len(sums.total) - first - allowed.size - lags
        kind = np.repeat([0, 1, 2, 3], [first, allowed.size, offsets, lags])
        # With few conversions, the information misses those that did not come. So a rate gets
        # one more, and an organic term one that had no ad near it.
        slack = (sums.total / (1 + ratio(sums.pull**2, jnp.diagonal(sums.information)))) ** 2
        if features:
            organic_rate = organic_rate[(np.arange(len(kind)) - first - 1) % features]
        alone = ratio(sums.heights, sums.pull) / jnp.maximum(organic_rate, 1e-9)
        slack = jnp.where(kind == 2, 0, slack) + jnp.where(kind == 1, alone**2, 0)
        matrix = with_ridge(sums.information + jnp.diag(slack), first, allowed.size)
        excess = sums.by_user - jnp.outer(sums.total, sums.total) / sums.users - sums.information
        fitted = jnp.pad(allowed.ravel(), (first, offsets), constant_values=True)
        pressed = (kind % 2 == 1) & (
            sums.total < -_PRESSED * jnp.sqrt(jnp.diagonal(sums.information))
        )
        fitted, later = jnp.pad(fitted, (0, lags)), np.arange(len(kind)) > first + features
        return cls(sums.total, matrix, excess, fitted, pressed, fitted & (later & (kind == 1)))

    def within_reason(self) -> "Step":
        """Without the terms and lags that the data press against 0 by more than chance.

        They cover times at which nobody converts. Free to turn negative, they would have no end.
        """
        kept = ~self.pressed
        return self._replace(matrix=jnp.where(kept[:, None] & kept[None], self.matrix, 0))

    def effect(
        self, share: Float[Array, "*feature round gap"], prior: Array, offsets: Array
    ) -> tuple[Array, Array, Array]:
        """The change of sum(share * beta), its variance, and how much the users inflate that."""
        lags = len(background.LAGS) - 1
        room = len(self.gradient) - len(offsets) - lags, lags
        prior, offsets = jnp.pad(prior, room), jnp.pad(offsets, room)
        group = groups(share.shape[-1])
        first = _GAPS * _SPANS * np.arange(share.size // len(group), dtype=np.int32)
        weights = add_at(jnp.zeros_like(offsets), np.add.outer(first, group).ravel(), share.ravel())
        without_delay = self.fitted & (np.arange(len(offsets)) < room[0])
        influence, held = jax.vmap(lambda used: dot(_inverse(self.matrix + prior, used), weights))(
            jnp.stack([self.fitted, without_delay])
        )
        variance, gradient = dot(influence, weights), self.gradient - dot(prior, offsets)
        inflation = 1 + ratio(dot(influence, dot(self.excess, influence)), variance)
        # The step is exact in the rates alone. What it owes to moving the delay is extrapolated.
        extrapolated = _UNSURE * dot(influence - held, gradient)
        return dot(influence, gradient), variance + extrapolated**2, jnp.maximum(inflation, 1)

    def test(self, kept: Array, tested: Array, inflation: Array) -> tuple[Array, Array]:
        """The p-value of adding the `tested` columns to the `kept`, and the gain in likelihood."""
        # Some columns are sums of others, and rounding must not tell them apart.
        matrix = self.matrix + 1e-3 * jnp.diag(jnp.diagonal(self.matrix))

        def explained(used: Array) -> Array:
            return dot(self.gradient, dot(_inverse(matrix, used), self.gradient))

        without, freed = jax.vmap(explained)(jnp.stack([kept, kept | tested]))
        gain = jnp.maximum(freed - without, 0) / 2 / inflation
        count = jnp.sum(tested & (jnp.diagonal(self.matrix) > 0), dtype=gain.dtype)
        return gammaincc(jnp.maximum(count, 1) / 2, gain), gain

    @property
    def lags(self) -> Bool[Array, " column"]:
        return jnp.arange(len(self.fitted)) > len(self.fitted) - len(background.LAGS)
