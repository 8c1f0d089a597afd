"""The bid table as CSV: one row for each round and gap. Every cell is a number or empty."""

import os

import numpy as np

from ib_jax.advice.advise import Advice
from ib_jax.files.atomic import write_csv
from ib_jax.files.models import plain

FORMAT = 1


def write_bid_table(advice: Advice, path: str | os.PathLike[str]) -> None:
    """Writes the bids with the evidence for each. An unmeasured cell has no beta or error."""
    estimate = advice.estimate
    h, gap = cell = np.tril_indices(advice.model.horizon)
    known = np.asarray(estimate.identified)[cell]

    def numbers(table: object, where: np.ndarray | bool = True) -> list[float | None]:
        return np.where(
            where, np.array(plain(np.asarray(table)[cell]), object), np.array(None)
        ).tolist()

    columns = {
        "round": (h + 1).tolist(),
        "gap": (gap + 1).tolist(),
        "first_impression": (gap == h).astype(int).tolist(),
        "bid": numbers(advice.policy),
        "beta": numbers(estimate.beta, known),
        "beta_se": numbers(estimate.beta_se, known),
        "steadied_beta": numbers(advice.model.beta),
        "wins": np.asarray(estimate.wins)[cell].astype(int).tolist(),
        "last_touch": advice.last_touch[cell].tolist(),
        "incremental": numbers(advice.incremental.round(2)),
        "format": [FORMAT] * len(h),
    }
    write_csv(path, [columns, *zip(*columns.values(), strict=True)])
