"""Formulas, limits and bounds. Nothing here simulates, and results are logarithms so that none underflows."""

from .approximation import Approximation
from .birth_death import log_birth_death
from .decay import Decay, decay
from .delay import log_erlang_c, log_gi_m_n, log_pollaczek_khinchine
from .light_tails import CramerLundberg, cramer_lundberg
from .limits import asymptote
from .loss import log_erlang_b, log_takacs
from .many_servers import Scaling, scaling, square_root_staffing
from .upper_bounds import bounds

__all__ = [
    "Approximation",
    "CramerLundberg",
    "Decay",
    "Scaling",
    "asymptote",
    "bounds",
    "cramer_lundberg",
    "decay",
    "log_birth_death",
    "log_erlang_b",
    "log_erlang_c",
    "log_gi_m_n",
    "log_pollaczek_khinchine",
    "log_takacs",
    "scaling",
    "square_root_staffing",
]
