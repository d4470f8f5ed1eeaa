"""The known answers kept beside the checkout."""

import json

import pytest
from truth import SHARED, assert_agrees, needs_shared, queue_of

import jaxqueue as jq

pytestmark = needs_shared

RTOL = {"loss": 0.02, "waiting": 0.03, "varying": 0.03, "single": 0.03}
NO_FORMULA = ("simulation", "Markov chain", "uniformized", "inverted")
FILE = SHARED / "reference" / "values.jsonl"
ROWS = [row for row in map(json.loads, FILE.read_text().splitlines() if FILE.exists() else []) if row["topic"] in RTOL]


def question(row):
    queue = queue_of(row["arrivals"], row["service"], row["servers"], row["waiting_room"], row.get("patience"))
    return queue, jq.parse(row["metric"])


def label(row):
    return f"{row['arrivals'][:7]}-{row['service'][:7]}-{row['servers']}-{row['metric']}"


@pytest.mark.parametrize("row", ROWS, ids=label)
def test_simulation(row):
    result = jq.estimate(*question(row), method="simulation", rtol=RTOL[row["topic"]])
    assert result.method in ("crude", "tilted")
    assert_agrees(result, row["log_value"], row.get("relative_std_error", 0))


@pytest.mark.parametrize(
    "row", [row for row in ROWS if not any(word in row["source"] for word in NO_FORMULA)], ids=label
)
def test_formula(row):
    result = jq.estimate(*question(row))
    assert result.method == "exact"
    assert result.log_value == pytest.approx(row["log_value"], abs=1e-7)
