"""The score that a user gave with an `Average`: which features it looks at, and how far along each the event lies."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...model.checks import Floats, InputError
from ...model.metrics.average import Congestion

_COUNTS = np.unique(np.rint(np.geomspace(1, 2**20, 2001)))
_TIMES = np.geomspace(2.0**-10, 2.0**20, 3001)
"""In mean services. With the counts, they find where a score reaches 1 to within 1%."""


class OwnScore:
    """`count` and `time` are where it reaches 1: 0 and infinity if it does not look at them."""

    def __init__(self, function: Callable[[Congestion], Any], service: float) -> None:
        self._function = function
        times = service * _TIMES
        calm = Congestion(0.0, 0.0, 0.0)
        utmost = Congestion(_COUNTS[-1], times[-1], times[-1])
        found: dict[str, float] = {}
        for name, values in zip(Congestion._fields, (_COUNTS, times, times), strict=True):
            # One thing may be enough by itself, or be needed together with the others.
            for others in (calm, utmost):
                is_reached = self._at(others._replace(**{name: values})) >= 1
                if is_reached.any() and self._at(others._replace(**{name: 0.0})) < 1:
                    found.setdefault(name, float(values[is_reached.argmax()]))
        if not found:
            raise InputError("Average's score must rise from under 1 in an empty system to 1 at the event")
        if "wait" in found and "response" in found:
            raise InputError("Average's score may look at wait or at response, but not at both")
        self.count = int(found.get("present", 0))
        self.time = found.get("wait", found.get("response", math.inf))
        self.is_response = "response" in found

    def of(self, counts: Floats, times: Floats) -> Floats:
        return np.clip(self._at(Congestion(counts, times, times)), 0, 1)

    def _at(self, congestion: Congestion) -> Floats:
        fields = np.broadcast_arrays(*congestion)
        with np.errstate(all="ignore"):
            scores = np.asarray(self._function(Congestion(*fields)), float)
        return np.nan_to_num(np.broadcast_to(scores, fields[0].shape))
