"""Pictures. Each function draws on the axes given, or on new ones, and returns them. They need matplotlib."""

from .causes import build_up, elasticities
from .curves import servers, tail
from .days import day
from .fits import fit
from .networks import network

__all__ = ["build_up", "day", "elasticities", "fit", "network", "servers", "tail"]
