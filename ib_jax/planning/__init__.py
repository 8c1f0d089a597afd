"""Planning: the best bid table for a known model, and the exact value of any table."""
