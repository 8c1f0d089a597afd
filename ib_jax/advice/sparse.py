"""Sparse matrices with a few entries in each row."""

from typing import Any

import numpy as np

from ib_jax.estimators.likelihood.terms import Entry


def sparse_rows(blocks: list[tuple[list[Entry], int]]) -> Any:
    """Blocks of columns side by side, each given by its entries and its width."""
    from scipy.sparse import csr_array  # Slow to import.

    rows, each = len(blocks[-1][0][0][0]), sum(len(entries) for entries, _ in blocks)
    columns, values = np.empty((rows, each), np.int32), np.empty((rows, each))
    k = offset = 0
    for entries, width in blocks:
        for column, value in entries:
            columns[:, k], values[:, k] = column + offset, value
            k += 1
        offset += width
    starts = np.arange(0, rows * each + 1, each, dtype=np.int32)
    return csr_array((values.ravel(), columns.ravel(), starts), (rows, offset))


def summing(group: np.ndarray, count: int, weight: Any = 1.0) -> Any:
    """[count, row], sparse: its product with a matrix adds up the rows of each group."""
    return sparse_rows([([(group, weight)], count)]).T.tocsr()
