"""The callers in a log who gave up waiting: those that `--abandoned` names, and signs of any that it should."""

import collections
import itertools
import re
from typing import Any

import numpy as np

from ...model.checks import Floats, InputError, shown
from . import numbers
from .cells import Mask, words
from .lengths import Lengths, Problem
from .table import Table
from .units import unit_in
from .where import Condition, conditions_of, matching

_GAVE_UP = re.compile(r"\b(hang ?(ups?)?|hung ?up|aban\w*|abnd|reneg\w*|missed|no ?answer|unanswered|gave up|lwbs)\b")
_ANSWERED = re.compile(r"\b(answered|handled|served|connected)\b")
_MANY_ZEROS = 0.02
"""A share of durations of 0 that suggests calls which were never answered, unless rounding explains it."""
_FEWEST_ZEROS = 3
_REMEDY = "so that they count as demand and show the patience, give --abandoned COL=VALUE and --wait COL"


def hang_up_condition(abandoned: Any, wait: str | None) -> Condition | None:
    conditions = conditions_of(abandoned, "--abandoned")
    if len(conditions) > 1:
        raise InputError("--abandoned takes values of one column, all with = or all with !=")
    if wait and not conditions:
        raise InputError("--wait shows patience only with --abandoned COL=VALUE, which says who hung up")
    return conditions[0] if conditions else None


def who_hung_up(table: Table, condition: Condition, warnings: list[str]) -> Mask:
    try:
        return matching(table, condition, warnings)
    except InputError as error:
        raise InputError(f"--abandoned: {error}. Rows that --where leaves out are not looked at") from None


def waits_in(table: Table, name: str, unit: str | None, decimal: str | None) -> Lengths:
    """`unit` is that of the durations, which the waits share unless they have their own."""
    column = table.named[name]
    has_own_unit = unit_in(column.name) or column.known_unit
    seconds, read_as, _, notes = numbers.durations(
        table, column, None if has_own_unit else unit, decimal, "--duration-unit"
    )
    return Lengths(
        seconds, read_as, (), [Problem(~(seconds >= 0), column, f"{name} is not a wait of 0 or more")], notes
    )


def of_answered(lengths: Lengths, hung_up: Mask) -> Lengths:
    """A hang-up has no duration, so whatever its cell holds is no fault."""
    problems = [problem._replace(rows=problem.rows & ~hung_up) for problem in lengths.problems]
    return lengths._replace(seconds=np.where(hung_up, np.nan, lengths.seconds), problems=problems)


def less_waits(lengths: Lengths, waits: Lengths, name: str) -> Lengths:
    """The time from arriving to leaving includes the wait."""
    seconds = (lengths.seconds - waits.seconds).round(6)
    problem = Problem(seconds < 0, waits.problems[0].column, f"{name} is longer than {lengths.read_as}")
    return lengths._replace(
        seconds=seconds, read_as=f"{lengths.read_as} minus {name}", problems=[*lengths.problems, problem]
    )


def filled_in(durations: Floats, hung_up: Mask) -> Floats:
    """With what each hang-up might have needed: evenly spaced quantiles of the answered calls, in a fixed shuffle."""
    answered = np.sort(durations[~hung_up])
    if not answered.size:
        raise InputError("--abandoned matches every row, so no call shows a duration; name the value of those who left")
    count = int(hung_up.sum())
    places = (np.random.default_rng(0).permutation(count) + 0.5) * answered.size / max(count, 1)
    stand_ins = answered[places.astype(np.intp)]
    if count:
        # The longest makes up the difference, so that the mean stays that of the answered calls.
        longest = places.argmax()
        stand_ins[longest] = max(stand_ins[longest] + count * answered.mean() - stand_ins.sum(), 0)
    filled = durations.copy()
    filled[hung_up] = stand_ins
    return filled


def filtered_hang_ups(table: Table, condition: Condition, kept: Mask) -> list[str]:
    """A warning if a filter looks as if it leaves out the callers who were not answered."""
    column = table.named[condition.column]
    values = collections.Counter(itertools.islice(column.only(~kept), 100_000))
    suspects = [value for value, _ in values.most_common(50) if _GAVE_UP.search(words(value))]
    keeps_answered = condition.keeps and any(_ANSWERED.fullmatch(words(value)) for value in condition.values)
    is_flag = _GAVE_UP.search(words(column.name)) or _ANSWERED.search(words(column.name))
    if kept.all() or not (suspects or keeps_answered or is_flag):
        return []
    example = f", such as {shown(suspects[0])}," if suspects else ""
    return [
        f"--where leaves out {np.count_nonzero(~kept):,} rows by {column.name}. If some{example} are callers who hung "
        f"up, the demand is understated; {_REMEDY} in its place"
    ]


def zero_durations(durations: Floats) -> list[str]:
    """A warning if there are many more durations of 0 than of the next few values, as rounding would give."""
    zeros = durations.size - np.count_nonzero(durations)
    if zeros < max(_MANY_ZEROS * durations.size, _FEWEST_ZEROS) or zeros == durations.size:
        return []
    shortest = durations.min(where=durations > 0, initial=np.inf)
    if zeros <= np.count_nonzero(durations <= 3 * shortest) - zeros and np.median(durations) <= 30 * shortest:
        return []
    return [
        f"{zeros:,} of {durations.size:,} durations are 0. If those are callers who hung up, the load is understated; "
        f"{_REMEDY}"
    ]
