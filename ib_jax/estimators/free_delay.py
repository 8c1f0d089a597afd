"""A delay's parameters as one unconstrained vector, and where each named family starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ib_jax import delays
from ib_jax._core import checks
from ib_jax._core.record import Record, leaf_names, unchecked
from ib_jax.delays import Delay
from ib_jax.episodes import Episodes

# The standard deviation of the prior of each field's level. On a log scale, its 95% interval is
# from a three-hundredth of the start to 300 times it: from minutes to a year, if a round is a day.
_SPREAD = 3.0


class FreeDelay(Record):
    """Delays like `start`, as offsets from it: of the log, for a positive parameter."""

    start: Delay

    @property
    def sizes(self) -> dict[str, int]:
        names = [name for name in leaf_names(self.start) if name not in self.start.fixed]
        return {name: jnp.size(getattr(self.start, name)) for name in names}

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    def _fields(self, offsets: Array) -> dict[str, Array]:
        parts = jnp.split(offsets, np.cumsum(list(self.sizes.values())))
        return {
            name: part.reshape(jnp.shape(getattr(self.start, name)))
            for name, part in zip(self.sizes, parts, strict=False)
        }

    def build(self, offsets: Array) -> Delay:
        fields = {}
        for name, offset in self._fields(offsets).items():
            value = getattr(self.start, name)
            fields[name] = value + offset if name in self.start.signed else value * jnp.exp(offset)
        return unchecked(self.start, **fields)

    def standard_errors(self, offsets: Array, se: Array) -> Delay:
        """Standard errors of the offsets, carried to the parameters. A fixed one has 0."""
        delay, errors = self.build(offsets), self._fields(se)
        for name in errors.keys() - set(self.start.signed):
            errors[name] *= getattr(delay, name)
        return unchecked(jax.tree.map(jnp.zeros_like, delay), **errors)

    def prior(self) -> Array:
        """The precision of a weak normal prior about the start.

        It keeps a parameter finite where the data are silent. Rounds depart from their mean with a
        standard deviation of 1, which is worth one conversion, so that a round without any borrows
        the others' delay.
        """
        blocks = [np.zeros((0, 0))]
        for name, size in self.sizes.items():
            if name in self.start.vectors:
                blocks.append(np.eye(size) / _SPREAD**2)
            else:
                blocks.append(np.eye(size) - 1 / size + 1 / (_SPREAD * size) ** 2)
        return block_diag(*(jnp.asarray(block, checks.float_type()) for block in blocks))


def starting_delay(episodes: Episodes, delay: str | Delay) -> Delay:
    """`delay` itself, or a member of the family that it names."""
    if isinstance(delay, Delay):
        delay._check_horizon("delay", episodes.horizon)
        return delay
    checks.choice("delay", delay, delays.FAMILIES)
    if delay == "exponential":
        return delays.Exponential(np.ones(episodes.horizon))
    if delay == "gamma":
        return delays.Gamma(1.0, 1.0)
    if delay == "logistic":
        return delays.Logistic(0.5, 1.0)
    if checks.is_traced(episodes):
        raise ValueError(
            f"delay: {delay!r} takes its range from the data, which are traced here. Pass a "
            f"starting delay instead, such as ib.delays.{delays.FAMILIES[delay].__name__}(...)."
        )
    longest = longest_lag(episodes)
    if delay == "truncated_exponential":
        return delays.TruncatedExponential(1.0, longest)
    if delay == "beta":
        return delays.Beta(1.0, max(longest, 1.5), longest)
    # Real delays crowd near 0; around one round, the bins must tell neighbouring wins apart.
    powers = np.concatenate([np.arange(-11, -2), np.arange(-6, 9) / 3, np.arange(6, 80) / 2])
    edges = np.concatenate([[0], 2.0 ** powers[2.0**powers < longest / 1.2], [longest]])
    return delays.Histogram(edges, np.diff(edges) / (0.5 + edges[1:]) ** 2)


def longest_lag(episodes: Episodes) -> float:
    """A little more than any lag in the data: from round 1 to the last conversion."""
    with jax.ensure_compile_time_eval():
        time = np.asarray(episodes._whole(episodes._blocks.storage.time))
    return (float(np.max(time, where=time < np.inf, initial=2)) - 1) * 1.001
