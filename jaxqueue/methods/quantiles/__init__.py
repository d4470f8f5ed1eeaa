"""Quantiles, by inverting a tail. Nothing here knows the model: whatever answers the tail answers its quantiles.

The q quantile of a time T is the least t with P(T > t) <= 1 - q. So it lies after any t whose tail is shown to be above
1 - q, and no later than any whose tail is shown not to be. That needs no density, so it holds for laws with atoms too.
`curve` keeps what is known of one tail, `search` chooses where to estimate it next, and `formula` solves it exactly.
"""

from .answer import answer_quantiles
from .search import Quantile

__all__ = ["Quantile", "answer_quantiles"]
