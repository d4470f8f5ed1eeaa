"""Formulas and decay rates. Nothing here simulates, and results are logarithms so that none underflows."""

from .birth_death import log_birth_death
from .decay import Decay, decay
from .delay import log_erlang_c, log_gi_m_n, log_pollaczek_khinchine
from .loss import log_erlang_b, log_takacs

__all__ = [
    "Decay",
    "decay",
    "log_birth_death",
    "log_erlang_b",
    "log_erlang_c",
    "log_gi_m_n",
    "log_pollaczek_khinchine",
    "log_takacs",
]
