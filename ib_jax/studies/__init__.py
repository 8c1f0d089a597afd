"""Studies: the learning loop, streaming, replication and advice."""
