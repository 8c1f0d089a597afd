"""Pairwise moment matching."""
