"""The episodes of a log to effects, doubts, bids and the report."""
