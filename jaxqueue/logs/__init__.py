"""Logs of real arrivals: reading them, and holding a model against them."""
