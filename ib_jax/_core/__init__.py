"""Records, checks, numerics, random numbers, block storage and the schedule."""
