"""How long after `max_seconds` each kind of call returns, with an accelerator's launches forced on whatever is here."""

import os
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jaxqueue as jq
from jaxqueue.engine import background, devices

from .output import shown

_SECONDS = 4.0
_FINE = 1e-5
"""A precision that none of them reaches."""


def _queue(arrivals: str, service: str, servers: int, room: int | None = None) -> jq.Queue:
    return jq.Queue(jq.parse(arrivals), jq.parse(service), servers, room)


_LOSS = _queue("Gamma(0.01, 2)", "Uniform(0, 1)", 100, 0)
_WAIT = _queue("Gamma(0.0111, 2)", "Uniform(0, 2)", 100)
_LARGE = _queue("Gamma(0.00103, 2)", "LogNormal(mean=1, sd=1)", 1000)
_HEAVY = _queue("Poisson(0.5)", "Lomax(2.5, 1)", 1)
_SHIFTS = _WAIT.replace(servers=jq.Schedule([100, 110], width=5))
_ROW = {"arrivals": _LOSS.arrivals, "service": _LOSS.service, "servers": 100, "waiting_room": 0, "metric": "Loss"}
_CALLS: dict[str, Callable[..., Any]] = {
    "rare loss, 100 servers": lambda **options: jq.estimate(_LOSS, jq.Loss(), **options),
    "mean wait, 100 servers": lambda **options: jq.estimate(_WAIT, jq.MeanWait(), **options),
    "mean wait, 1,000 servers": lambda **options: jq.estimate(_LARGE, jq.MeanWait(), **options),
    "99th percentile": lambda **options: jq.estimate(_WAIT, jq.WaitQuantile(0.99), **options),
    "heavy tail, one server": lambda **options: jq.estimate(_HEAVY, jq.WaitAbove(1000), **options),
    "a schedule": lambda **options: jq.estimate(_SHIFTS, jq.MeanWait(), **options),
    "loss_profile": lambda **options: jq.loss_profile(_LOSS, **options),
    "a row of a batch": lambda **options: jq.batch([_ROW], **options),
}


def deadlines() -> None:
    """Each call is made twice. The first may overrun, since it waits for its first chunk to compile.

    What a call leaves running is the most that a script would wait for when it ends.
    """
    columns = "call", "first call, s", "second call, s", "its last launch ended after, s"
    with (
        mock.patch.dict(os.environ, {devices.VARIABLE: "accelerator"}),
        shown(f"With max_seconds={_SECONDS:g} and an accelerator's launches", *columns) as table,
    ):
        for name, call in _CALLS.items():
            seconds = []
            for _ in range(2):
                background.join_all()
                began = time.monotonic()
                call(rtol=_FINE, max_seconds=_SECONDS)
                seconds.append(time.monotonic() - began)
            background.join_all()
            table.add_row(name, *(f"{each:.1f}" for each in (*seconds, time.monotonic() - began)))
