"""Staffing a made-up week of 672 quarter hours, round the clock. No two intervals have the same volume."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxqueue as jq

from .output import shown

_GENERAL = {"service": jq.LogNormal(mean=1, sd=1), "patience": jq.Weibull(shape=1.5, mean=180)}


def week(handle_time: float, spread: float) -> pd.DataFrame:
    """Two humps a day and a quiet weekend, up to about 60 erlangs. Handle times vary by `spread` between rows."""
    rng = np.random.default_rng(0)
    starts = pd.date_range("2025-03-17", periods=672, freq="15min")
    hours = (starts.hour + starts.minute / 60).to_numpy()
    humps = np.exp(-(((hours - 10.5) / 2) ** 2)) + 0.85 * np.exp(-(((hours - 15.5) / 2.5) ** 2))
    loads = 55 * (0.08 + 0.92 * humps) * np.where(starts.weekday < 5, 1, 0.5) * rng.lognormal(0, 0.05, 672)
    means = handle_time * rng.lognormal(0, spread, 672)
    return pd.DataFrame({"Start": starts, "Calls": loads * 900 / handle_time, "AHT (s)": means})


def staffing() -> None:
    cases: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "exponential, 5 min": (week(300, 0), {}),
        "general, 5 min": (week(300, 0.05), _GENERAL),
    }
    columns = (
        "laws and calls",
        "carry-over",
        "calls",
        "agent-hours",
        "delivered",
        "worst",
        "largest error",
        "s",
        "CPU s",
    )
    with shown("A week of 672 intervals, 80% in 20 s", *columns) as table, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for name, (forecast, laws) in cases.items():
            for carry_over in (False, True):
                began = time.perf_counter()
                cpu_began = time.process_time()
                found = jq.staff(
                    forecast, service_level=0.8, within=20, carry_over=carry_over, max_seconds=3600, **laws
                )
                table.add_row(
                    name,
                    "yes" if carry_over else "no",
                    f"{found['volume'].sum():,.0f}",
                    f"{found['agents'].sum() / 4:,.0f}",
                    f"{np.average(found['delivered'], weights=found['volume']):.3f}",
                    f"{found['delivered'].min():.3f}",
                    f"{np.max(found.get('delivered_error', 0)):.3f}",
                    f"{time.perf_counter() - began:.1f}",
                    f"{time.process_time() - cpu_began:.1f}",
                )
