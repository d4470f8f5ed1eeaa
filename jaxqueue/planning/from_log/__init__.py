"""Sizing for a log: the answer by a model that its replay bears out, the replay's own, and the range between logs."""

from .solve import size_log, sizing_for

__all__ = ["size_log", "sizing_for"]
