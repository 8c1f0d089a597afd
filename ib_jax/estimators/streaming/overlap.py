"""How the sums change with the guess, so that no episode need be kept.

That depends on how often wins come together. For whole rounds, the sums hold it. For cells it
follows, since a win resets the gap: given a win in round p, what came before it is independent of
what comes after. So a cell meets the past through the round of its previous win alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ib_jax._core.numerics import ratio
from ib_jax._core.record import Record
from ib_jax._core.xla import dot, take
from ib_jax.estimators.streaming.small import inverse, times
from ib_jax.estimators.streaming.sums import Guess, Sums

Amounts = Float[Array, "source feature slot"]


class Overlap(Record):
    sums: Sums
    gram: Float[Array, "source feature source feature"]  # Per user, had all been fully watched.
    share: Float[Array, " source"]  # Of users who meet each source.
    wins: Float[Array, "round gap feature feature"]  # Likewise.
    per_win: Float[Array, "round feature feature"]  # The inverse of each round's `sums.wins`.
    # At [p, h], the chance of a win in round h, given one in a round p that is no earlier.
    back: Float[Array, "round*feature round*feature"]

    @classmethod
    def of(cls, sums: Sums) -> "Overlap":
        (horizon, _, size), sources = sums.surprise.shape, len(sums.gram)
        # A pair of rounds is seen if the later one is.
        users = jnp.pad(sums.watched[:horizon], (sources - horizon, 0), "edge")
        few, many = (pick(users[:, None], users[None]) for pick in (jnp.minimum, jnp.maximum))
        # Among few users, chance correlations could make the matrix indefinite.
        pairs = few + (many - few) * sources / (few + sources)
        gram, rounds = ratio(sums.gram, pairs[:, None, :, None]), slice(-horizon, None)
        own, totals = diagonal_blocks(gram), sums.wins.sum(axis=1)
        earlier = gram[rounds, :, rounds] * np.tri(horizon, dtype=gram.dtype)[:, None, :, None]
        back = dot(inverse(own[rounds]), earlier.reshape(horizon, size, -1))
        wins = sums.wins * ratio(own[rounds, :1, :1], totals[:, :1, :1])[:, None]
        return cls(sums, gram, own[:, 0, 0], wins, inverse(totals), back.reshape(-1, back.shape[2]))

    def round_means(self, totals: Float[Array, "round gap feature"]) -> Array:
        return times(self.per_win, totals.sum(axis=1))

    def means(self, guess: Guess) -> Float[Array, "source feature"]:
        return jnp.vstack([guess.organic, self.round_means(times(self.sums.wins, guess.beta))])

    def met(self, more: Amounts) -> Amounts:
        """What one user would add to the residuals, if each source caused `more`."""
        rows = more.reshape(-1, more.shape[-1])
        return dot(self.gram.reshape(len(rows), -1), rows).reshape(more.shape)

    def surprise(self, old: Guess, new: Guess, more: Amounts) -> Float[Array, "round gap feature"]:
        """Each cell's, up to its round's mean, if the sources cause `more` with `new`'s delays."""
        rounds, kernel = slice(-len(old.beta), None), old.kernel * self.sums.watched[None]
        past = dot(kernel, dot(self.back, more[rounds].reshape(len(self.back), -1)).T)
        retimed = (kernel * (new.profile - old.profile)[rounds]).sum(axis=1)
        shift = _by_previous(past.reshape(old.beta.shape)) + retimed[:, None, None] * new.beta
        return self.sums.surprise - times(self.wins, shift)

    def moved(self, old: Guess, new: Guess) -> Sums:
        """The sums, which are about `old`, about `new` instead."""
        sums, rounds = self.sums, slice(-len(old.beta), None)

        def caused(guess: Guess) -> tuple[Amounts, Array]:
            """By the sources' means; and after a round's wins, by the gaps that they lead to."""
            means = self.means(guess)
            apart = _by_previous(times(self.wins, guess.beta - means[rounds, None]))
            later = dot(apart.reshape(len(apart), -1).T, guess.profile[rounds])
            return amounts(means, guess.profile), later

        both = jax.tree.map(lambda *pair: jnp.stack(pair), old, new)
        more, later = (x[1] - x[0] for x in jax.vmap(caused)(both))
        later = dot(self.back.T, later).reshape(more[rounds].shape)
        met = self.met(more) + jnp.pad(later, ((len(old.organic), 0), (0, 0), (0, 0)))
        return sums.replace(
            residual=sums.residual - met * sums.watched[None, None],
            surprise=self.surprise(old, new, more) - times(sums.wins, new.beta - old.beta),
        )


def amounts(means: Float[Array, "source feature"], profile: Float[Array, "source slot"]) -> Amounts:
    return means[:, :, None] * profile[:, None]


def diagonal_blocks(matrix: Float[Array, "n feature n feature"]) -> Array:
    eye = np.eye(len(matrix), dtype=matrix.dtype)
    return (matrix * eye[:, None, :, None]).sum(axis=2)


def _by_previous(table: Float[Array, "round gap feature"]) -> Array:
    """Columns by the round of the previous win in place of the gap, or back. With none, it is 0."""
    h, column = np.indices(table.shape[:2], np.int32)
    index = h * len(table) + np.maximum(h - 1 - column, 0)
    return jnp.where(
        (column < h)[..., None], take(table.reshape(index.size, -1), jnp.asarray(index)), 0
    )
