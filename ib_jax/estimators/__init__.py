"""Estimators: from episodes to beta, delays and markets."""
