"""Replication, the learning loop and streaming."""
