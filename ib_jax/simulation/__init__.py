"""Simulation: episodes in blocks, and one round at a time."""
