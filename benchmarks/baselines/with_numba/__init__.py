"""The package's main jobs in Numba, on every core, for the one model family of `Problem`."""
