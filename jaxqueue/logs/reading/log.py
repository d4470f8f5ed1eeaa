"""Arrival times and durations that were read from a log."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...display import card
from ...model.checks import Floats
from ...model.laws import AbstractLaw
from ...model.laws.discrete import Empirical
from ...model.quantities import with_units
from .cells import Mask
from .hours import Hours

_DENSE = 20
_MANY_WINDOWS = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Log:
    """The usable rows of a log, in file order and in seconds, from `read_log`.

    A column that was not asked for is None.

    Attributes:
        times: arrivals. With dates these count from 1970: in UTC if a zone is known, and otherwise as written.
        durations: service times. One who hung up has that of some answered call.
        rows: the rows in the file, before any filter.
        usable: those that pass the filters and can be read.
        skipped: for each reason, the lines of the rows that pass the filters but cannot be read.
        duration_unit: how the durations were read, such as "minutes (from the header)".
        warnings: what to check before relying on the log.
        abandoned: whether each row is of a caller who hung up.
        waits: each caller's wait, until answered or until hanging up.
        patience: the law fitted to those, with the answered calls as censored.

    Example:
        >>> import jaxqueue as jq
        >>> import pandas as pd
        >>> log = jq.read_log(pd.DataFrame({"at": ["9:00:00", "9:00:20", "9:01:00"], "talk (s)": [40, 30, 20]}))
        >>> log.usable, log.gaps, log.service.mean
        (3, Empirical(samples=[20, 40]), 30.0)
    """

    times: Floats | None
    durations: Floats | None
    rows: int
    usable: int
    skipped: dict[str, NDArray[np.int64]]
    duration_unit: str | None
    warnings: tuple[str, ...]
    _offsets: Floats | float = 0.0
    _dated: bool = False
    _hours: Hours | None = None
    abandoned: Mask | None = None
    waits: Floats | None = None
    patience: AbstractLaw | None = None

    @functools.cached_property
    def gaps(self) -> Empirical | None:
        """The law of the gaps between arrivals. None of them includes time that a filter left out."""
        if self.times is None:
            return None
        times, joined = self._timeline
        # Unix times carry noise in the seventh decimal, which would split equal gaps into many values.
        return Empirical(np.diff(times)[joined].round(6))

    @functools.cached_property
    def service(self) -> Empirical | None:
        """The law of the durations."""
        return None if self.durations is None else Empirical(self.durations)

    @property
    def mean_gap(self) -> float | None:
        return None if self.gaps is None else self.gaps.mean

    @property
    def mean_duration(self) -> float | None:
        return None if self.service is None else self.service.mean

    @functools.cached_property
    def _order(self) -> NDArray[np.intp]:
        assert self.times is not None
        return np.argsort(self.times, kind="stable")

    @property
    def _clock(self) -> Floats:
        """The arrivals on the local clock, in time order."""
        assert self.times is not None
        return (self.times + self._offsets)[self._order]

    @functools.cached_property
    def _timeline(self) -> tuple[Floats, Mask]:
        """The arrivals in order with the hours left out cut away, and whether each gap between them counts.

        Gaps are taken within windows. Where windows hold few arrivals that would lose the long gaps and overstate
        the load, so there a gap runs on from the end of one window into the start of the next.
        """
        assert self.times is not None
        times = self.times[self._order]
        if self._hours is None:
            return times, np.ones(times.size - 1, bool)
        within = np.diff(self._hours.closed_before(self._clock)) == 0
        open_gaps = np.where(within, np.diff(times), np.maximum(np.diff(self._hours.open_before(self._clock)), 0))
        windows = 1 + np.count_nonzero(~within)
        is_sparse = windows >= _MANY_WINDOWS and np.count_nonzero(open_gaps) < _DENSE * windows
        return np.append(0, np.cumsum(open_gaps)), within | is_sparse | (not open_gaps[within].any())

    def to_dict(self) -> dict[str, Any]:
        """The counts and means, as JSON values. Each reason for skipping lists its first 100 lines."""
        return {
            "rows": self.rows,
            "usable": self.usable,
            "mean_gap": self.mean_gap,
            "mean_duration": self.mean_duration,
            "duration_unit": self.duration_unit,
            "abandoned": None if self.abandoned is None else int(self.abandoned.sum()),
            "patience": None if self.patience is None else repr(self.patience),
            "skipped": [
                {"reason": reason, "count": lines.size, "lines": lines[:100].tolist()}
                for reason, lines in self.skipped.items()
            ],
        }

    def __repr__(self) -> str:
        means = [] if self.gaps is None else [f"mean gap {self.mean_gap:.6g} s"]
        if self.durations is not None:
            means.append(f"mean duration {self.mean_duration:.6g} s; durations read as {self.duration_unit}")
        text = f"{self.usable:,} of {self.rows:,} rows: {', '.join(means)}"
        if self.abandoned is not None:
            text += f"; {self.abandoned.sum():,} hung up"
        return text if self.patience is None else f"{text}; patience {with_units(self.patience)}"

    def _repr_html_(self) -> str:
        return card(repr(self), warnings=self.warnings)
