"""Randomised hold-outs as an instrument."""
