"""The rare reference models by splitting, each to 10%."""

import json
import math
import statistics
import time
from pathlib import Path
from typing import Any

import jaxqueue as jq

from .output import shown

SYSTEMS = Path(__file__).resolve().parents[2] / "shared" / "reference" / "systems.jsonl"
_RARE = 1e-5


def model_of(row: dict[str, Any]) -> Any:
    if "model" not in row:
        servers = jq.parse(row["servers"]) if isinstance(row["servers"], str) else row["servers"]
        patience = row.get("patience") and jq.parse(row["patience"])
        return jq.Queue(jq.parse(row["arrivals"]), jq.parse(row["service"]), servers, row["waiting_room"], patience)
    stations = {
        name: jq.Station(**keys | {"servers": math.inf if keys["servers"] == "inf" else keys["servers"]})
        for name, keys in row["model"]["stations"].items()
    }
    laws = ("service", "arrivals", "patience")
    classes = {
        name: jq.CustomerClass(**keys | {key: jq.parse(keys[key]) for key in laws if key in keys})
        for name, keys in row["model"]["classes"].items()
    }
    return jq.Network(stations, classes)


def _described(row: dict[str, Any]) -> str:
    if "model" in row:
        return "network of " + ", ".join(row["model"]["stations"])
    return f"{row['arrivals'].partition('(')[0]}/{row['service'].partition('(')[0]}/{row['servers']}"


def reference() -> None:
    """Times include the pilot and all compiling."""
    if not SYSTEMS.exists():
        print("The reference values are not beside the checkout.")
        return
    rows = [row for row in map(json.loads, SYSTEMS.read_text("utf-8").splitlines()) if float(row["value"]) < _RARE]
    seconds = []
    columns = "model", "metric", "truth", "estimate", "z", "ensembles", "seconds", "CPU seconds"
    with shown("The rare reference models by splitting, to 10% within 30 s", *columns) as table:
        for row in rows:
            began = time.process_time()
            result = jq.estimate(model_of(row), jq.parse(row["metric"]), method="splitting", rtol=0.1, max_seconds=30)
            error = math.hypot(result.relative_std_error, row.get("relative_std_error", 0))
            score = f"{math.expm1(result.log_value - row['log_value']) / error:+.1f}"
            seconds.append(result.seconds)
            table.add_row(
                _described(row),
                row["metric"],
                f"{float(row['value']):.3g}",
                f"{result.value:.3g}",
                score if result.converged else "not converged",
                str(result.replications),
                f"{result.seconds:.1f}",
                f"{time.process_time() - began:.1f}",
            )
    print(f"median {statistics.median(seconds):.1f} s")
