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


class Overlap(Record):
    sums: Sums
    gram: Float[Array, "source feature source feature"]  # Per user, had all been fully watched.
    own: Float[Array, "source feature feature"]  # Its diagonal blocks.
    per_win: Float[Array, "round feature feature"]  # The inverse of each round's wins.

    @classmethod
    def of(cls, sums: Sums) -> "Overlap":
        horizon, sources = len(sums.wins), len(sums.gram)
        # A pair of rounds is seen if the later one is.
        users = jnp.pad(sums.watched[:horizon], (sources - horizon, 0), "edge")
        few, many = (pick(users[:, None], users[None]) for pick in (jnp.minimum, jnp.maximum))
        # Among few users, chance correlations could make the matrix indefinite.
        pairs = few + (many - few) * sources / (few + sources)
        gram = ratio(sums.gram, pairs[:, None, :, None])
        return cls(sums, gram, diagonal_blocks(gram), inverse(sums.wins.sum(axis=1)))

    def round_means(self, totals: Float[Array, "round gap feature"]) -> Array:
        return times(self.per_win, totals.sum(axis=1))

    def means(self, guess: Guess) -> Float[Array, "source feature"]:
        return jnp.vstack([guess.organic, self.round_means(times(self.sums.wins, guess.beta))])

    def met(self, amounts: Float[Array, "source feature slot"]) -> Array:
        """What the residuals would be for one user, if each source caused `amounts` more."""
        rows = amounts.reshape(-1, amounts.shape[-1])
        return dot(self.gram.reshape(len(rows), -1), rows).reshape(amounts.shape)

    def moved(self, old: Guess, new: Guess) -> Sums:
        """The sums, which are about `old`, about `new` instead."""
        sums, (horizon, _, size) = self.sums, old.beta.shape
        rounds, rows = slice(-horizon, None), horizon * size
        # back[p, :, h] is the chance of a win in round h, given one in a later round p.
        earlier = (
            self.gram[rounds, :, rounds] * np.tri(horizon, dtype=sums.gram.dtype)[:, None, :, None]
        )
        back = dot(inverse(self.own[rounds]), earlier.reshape(horizon, size, -1)).reshape(rows, -1)
        per_user = ratio(self.own[rounds, 0, 0], sums.wins[:, :, 0, 0].sum(axis=1))
        wins = sums.wins * per_user[:, None, None, None]

        def caused(guess: Guess) -> tuple[Array, Array]:
            """By the sources' means; and after a round's wins, by the gaps that they lead to."""
            means = self.means(guess)
            apart = _by_previous(times(wins, guess.beta - means[rounds, None]))
            later = dot(apart.reshape(horizon, rows).T, guess.profile[rounds])
            return means[:, :, None] * guess.profile[:, None], later

        both = jax.tree.map(lambda *pair: jnp.stack(pair), old, new)
        amounts, later = (x[1] - x[0] for x in jax.vmap(caused)(both))
        later = dot(back.T, later).reshape(horizon, size, -1)
        met = self.met(amounts) + jnp.pad(later, ((len(old.organic), 0), (0, 0), (0, 0)))

        kernel = old.kernel * sums.watched[None]
        past = dot(kernel, dot(back, amounts[rounds].reshape(rows, -1)).T)
        retimed = (kernel * (new.profile - old.profile)[rounds]).sum(axis=1)
        shift = _by_previous(past.reshape(old.beta.shape)) + retimed[:, None, None] * new.beta
        return sums.replace(
            residual=sums.residual - met * sums.watched[None, None],
            surprise=sums.surprise - times(sums.wins, new.beta - old.beta) - times(wins, shift),
        )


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
