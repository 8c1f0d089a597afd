"""The fastest alternatives that we could write, to measure the package against."""

import os

# An OpenMP thread that spins at a barrier can take the core of the thread that it waits for.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
