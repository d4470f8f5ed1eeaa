"""The reference values of networks and schedules that are not rare, by plain simulation."""

import json
import math

import pytest
from truth import SHARED, assert_agrees, needs_shared

import jaxqueue as jq
from jaxqueue.model.model_file import network_from
from jaxqueue.model.quantities import UnitCheck


def rows():
    if not SHARED.is_dir():
        return []
    every = map(json.loads, (SHARED / "reference" / "systems.jsonl").read_text("utf-8").splitlines())
    return [row for row in every if row["topic"] in ("network", "schedule") and row["log_value"] > math.log(1e-5)]


def model_of(row):
    if row["topic"] == "network":
        return network_from(row["model"], UnitCheck())
    arrivals, service, servers, patience = (
        jq.parse(row[key]) for key in ("arrivals", "service", "servers", "patience")
    )
    return jq.Queue(arrivals, service, servers, row["waiting_room"], patience)


@needs_shared
@pytest.mark.thorough
@pytest.mark.parametrize("row", rows(), ids=lambda row: f"{row['source']}, {row['metric']}")
def test_simulation_agrees_to_two_percent(row):
    result = jq.estimate(model_of(row), jq.parse(row["metric"]), method="crude", rtol=0.01, max_seconds=600)
    assert result.method == "crude"
    assert_agrees(result, row["log_value"])
    assert result.value == pytest.approx(float(row["value"]), rel=0.02)
