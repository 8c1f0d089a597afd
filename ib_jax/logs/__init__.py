"""Auction and conversion logs to episodes, and back."""
