"""A program written against a release keeps working: today's code, held against the record of 1474539."""

import json
import math
from pathlib import Path

import pytest
import released

RECORD = json.loads((Path(__file__).parent / "data" / "released_1474539.json").read_text("utf-8"))


@pytest.mark.parametrize("name", RECORD["names"])
def test_released_calls_still_bind(name):
    then, now = RECORD["names"][name], released.names()[name]
    assert set(then["attributes"]) <= set(now["attributes"])
    current = {each[0]: (position, *each[1:]) for position, each in enumerate(now["parameters"])}
    for position, (parameter, kind, default) in enumerate(then["parameters"]):
        new_position, new_kind, new_default = current.pop(parameter)
        assert new_kind == kind
        assert new_position == position or kind in ("KEYWORD_ONLY", "VAR_KEYWORD")
        assert default in (None, new_default)
    # Whatever has been added must be optional.
    assert [added for added, (_, kind, default) in current.items() if default is None and "VAR" not in kind] == []


@pytest.mark.parametrize("command", RECORD["flags"])
def test_released_flags_remain(command):
    then, now = RECORD["flags"][command], released.flags()[command]
    assert set(then) <= set(now)
    assert [flag for flag, is_required in now.items() if is_required and not then.get(flag)] == []


@pytest.mark.parametrize("command", RECORD["json_keys"])
def test_released_json_keys_remain(command):
    assert set(RECORD["json_keys"][command]) <= set(released.json_keys(command))


@pytest.mark.thorough
@pytest.mark.parametrize("sampler", RECORD["seeded"])
def test_each_sampler_gives_its_released_result(sampler):
    """The same seed draws the same paths. Another processor may round a few of them differently, but no more."""
    (then, std_error), (now, _) = RECORD["seeded"][sampler], released.seeded(sampler)
    # The released interval of this one was too narrow for its skew, so it now runs on past where it stopped.
    runs_longer = sampler == "tilted delay"
    assert abs(math.log(now / then)) < (std_error if runs_longer else std_error / 2)
