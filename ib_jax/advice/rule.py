"""The bid for every auction: planning it, looking it up, and writing it as CSV."""

import os
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ib_jax.advice.effects import Effects
from ib_jax.advice.histories import Histories
from ib_jax.files.atomic import write_csv
from ib_jax.model import Model
from ib_jax.planning.real_time import Grid, Offers, Streams, net_worth
from ib_jax.tables.messages import listed

FORMAT = 1

_COLUMNS = "segment age_from age_to first_impression since_from since_to bid format"
_AUCTIONS, _MOST_AUCTIONS = 60_000, 300_000  # To plan on: in each segment, and in all.
_LEAST_USERS = 200
_HAIR = 1e-3  # Seconds. An age this short of an edge has reached it.


class BidRule(NamedTuple):
    """Each edge is in seconds, and opens a bin that runs to the next."""

    segments: tuple[str, ...]  # Empty if the log has none.
    ages: Float[np.ndarray, " age"]
    rests: Float[np.ndarray, " rest"]  # The last is infinite: no impression yet.
    bids: Float[np.ndarray, "segment age rest"]

    @classmethod
    def of(
        cls, segments: tuple[str, ...], grid: Grid, seconds: float, bids: np.ndarray
    ) -> "BidRule":
        ages, rests = (np.round(edges * seconds, 6) for edges in (grid.ages, grid.rests))
        rests = np.where(rests > 30, rests.round(), rests)
        table = bids.astype(np.float32).astype(str).astype(float)  # As short as the file has them.
        return cls(segments, ages, rests, table.reshape(-1, len(ages), len(rests)))

    def bid(self, age: Any, since: Any, segment: Any) -> np.ndarray:
        age, since, index = _seconds("age", age), _seconds("since", since), self._index(segment)
        try:
            np.broadcast_shapes(age.shape, since.shape, index.shape)
        except ValueError:
            raise ValueError(
                f"age, since and segment: got shapes {age.shape}, {since.shape} and {index.shape}, "
                "expected one entry for each auction, or one for all."
            ) from None
        row = self.ages[1:].searchsorted(age + _HAIR, "right")
        return self.bids[index, row, self.rests[1:].searchsorted(since, "right")]

    def _index(self, segment: Any) -> np.ndarray:
        if not self.segments:
            if segment is not None:
                raise ValueError("segment: these logs have no segments. Pass by= to ib.read_logs.")
            return np.zeros((), int)
        names, order = np.array(self.segments), np.argsort(self.segments)
        text = np.asarray(segment).astype(str)
        index = order[np.minimum(names[order].searchsorted(text), len(names) - 1)]
        if segment is None or (names[index] != text).any():
            wrong = segment if segment is None else str(text[names[index] != text][0])
            raise ValueError(f"segment: got {wrong!r}, expected one of {listed(self.segments)}.")
        return index

    def write(self, path: str | os.PathLike[str]) -> None:
        """One row for each segment, range of age and range of time since the last impression."""
        ages, rests = [*self.ages.tolist(), np.inf], [*self.rests.tolist(), np.inf]
        rows = [
            [
                (self.segments or [""])[g],
                *ages[a : a + 2],
                int(rests[r] == np.inf),
                *rests[r : r + 2],
                float(bid),
                FORMAT,
            ]
            for (g, a, r), bid in np.ndenumerate(self.bids)
            if rests[r] == np.inf or rests[r] < ages[a + 1]
        ]
        write_csv(path, [_COLUMNS.split(), *rows])


def _seconds(name: str, given: Any) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind not in "iuf" or not (values >= 0).all():
        wrong = values[~(values >= 0)][0].item() if values.dtype.kind in "iuf" else given
        never = ", or inf before any impression" * (name == "since")
        raise ValueError(f"{name}: got {wrong!r:.60}, expected seconds, at least 0{never}.")
    return values.astype(float)


def plan_worth(
    h: Histories, effects: Effects, values: np.ndarray, models: list[Model], budget: float | None
) -> tuple[Grid, Offers, Float[np.ndarray, "row rest"]]:
    """What a win is worth in each state, and the bids that answer each worth."""
    grid = Grid.of(h.horizon, effects.fit.surface.rests[0])
    home = h.segment[h.first]
    each = min(_AUCTIONS, _MOST_AUCTIONS / h.num_segments)
    chance = np.maximum(
        each / np.bincount(home, h.count)[home], _LEAST_USERS / np.bincount(home)[home]
    )
    kept = np.random.default_rng(0).random(h.num_users) < chance
    sample = h.of(kept)
    streams = Streams(grid, sample.count, sample.age, sample.segment)
    weight = 1 / np.minimum(chance[kept], 1)

    place = streams.row % len(grid.ages)
    count, total = (np.bincount(place, w, len(grid.ages)) for w in (None, streams.age))
    mean_ages = np.where(count > 0, total / np.maximum(count, 1), grid.ages)
    states = np.meshgrid(range(h.num_segments), mean_ages, grid.centres, indexing="ij")
    segment, age, since = (state.ravel() for state in states)
    index = np.minimum(age + 1e-6, h.horizon - 1).astype(int)
    gap = np.where(since < np.inf, np.minimum(since.round(), index), index + 1).astype(int)
    cell = np.where(gap > 0, index * h.horizon + gap - 1, -1)
    # Ads that are closer together than any in the log are taken to be worth less, down to nothing.
    least, (mean, _) = effects.measured_rests()[0], effects.fit.effects
    effect = effects.fit.surface.basis(np.maximum(since, least), age, segment, cell) @ mean
    if least > effects.fit.surface.rests[0]:
        effect *= np.minimum(since / least, 1)
    earned = (effects.is_clear() * values[segment] * np.maximum(effect, 0)).reshape(
        -1, len(grid.rests)
    )

    offers = Offers.of(models, grid, 1.5 * earned.max() or 1.0)
    weight = weight[sample.user] / weight.sum()
    return grid, offers, net_worth(streams, weight, earned, offers, budget)
