"""The reference systems, each to 10% by whichever sampler the selector comes to."""

import json
import math
import statistics
from pathlib import Path
from typing import Any

import jaxqueue as jq
from jaxqueue.model.model_file import network_from
from jaxqueue.model.quantities import UnitCheck

from .output import shown

SYSTEMS = Path(__file__).resolve().parents[2] / "shared" / "reference" / "systems.jsonl"
_RARE = 1e-5


def model_of(row: dict[str, Any]) -> Any:
    if "model" not in row:
        servers = jq.parse(row["servers"]) if isinstance(row["servers"], str) else row["servers"]
        patience = row.get("patience") and jq.parse(row["patience"])
        return jq.Queue(jq.parse(row["arrivals"]), jq.parse(row["service"]), servers, row["waiting_room"], patience)
    return network_from(row["model"], UnitCheck())


def _described(row: dict[str, Any]) -> str:
    if "model" in row:
        return "network of " + ", ".join(row["model"]["stations"])
    return f"{row['arrivals'].partition('(')[0]}/{row['service'].partition('(')[0]}/{row['servers']}"


def reference() -> None:
    """Each is run with seed 0, and a rare one again with seed 1, by when most of its programs have been compiled."""
    if not SYSTEMS.exists():
        print("The reference values are not beside the checkout.")
        return
    compiled = []
    columns = "model", "metric", "truth", "method", "over truth", "z", "seconds", "again"
    with shown("The reference systems by simulation, to 10% within 30 s", *columns) as table:
        for row in map(json.loads, SYSTEMS.read_text("utf-8").splitlines()):
            is_rare = float(row["value"]) < _RARE
            question = model_of(row), jq.parse(row["metric"])
            results = [
                jq.estimate(*question, method="simulation", rtol=0.1, seed=seed, max_seconds=30)
                for seed in range(1 + is_rare)
            ]
            compiled += [result.seconds for result in results[1:]]
            table.add_row(
                _described(row),
                row["metric"],
                f"{float(row['value']):.3g}",
                ", ".join(dict.fromkeys(result.method for result in results)),
                ", ".join(f"{result.value / float(row['value']):.3f}" for result in results),
                ", ".join(_score(result, row) for result in results),
                *(f"{result.seconds:.1f}" for result in results),
            )
    print(f"The median rare row, run again: {statistics.median(compiled):.1f} s")


def _score(result: jq.Estimate, row: dict[str, Any]) -> str:
    if not result.converged:
        return "not converged"
    error = math.hypot(result.relative_std_error, row.get("relative_std_error", 0))
    return f"{math.expm1(result.log_value - row['log_value']) / error:+.1f}"
