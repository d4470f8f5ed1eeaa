"""Quantiles, by inverting a tail. Nothing here knows the model: whatever answers the tail answers its quantiles.

The q quantile of a time T is the least t with P(T > t) <= 1 - q. So it lies after any t whose tail is shown to be above
1 - q, and no later than any whose tail is shown not to be. That needs no density, so it holds for laws with atoms too.
`formula` solves a tail that is known exactly. Otherwise `curve` keeps what is known of it, `cycle` the same for each
interval of a cycle, `search` chooses where to estimate it next, and `reading` gives the result.
"""

from .answer import answer_quantiles
from .reading import Quantile

__all__ = ["Quantile", "answer_quantiles"]
