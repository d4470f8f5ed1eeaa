"""Sizing from the real logs in ../shared/data, through the command."""

import contextlib
import io
import json
import os
import time
from pathlib import Path

from jaxqueue.cli import main

from .output import shown

_DATA = Path(os.environ.get("JAXQUEUE_LOGS", Path(__file__).resolve().parents[2] / "shared" / "data"))
_FIRE = ("fire_dispatches.csv", "--start=incident_date+dispatch_time", "--duration=time_in_service")
_LLM = ("llm_requests.csv", "--duration=0.2ms*ContextTokens + 30ms*GeneratedTokens")
_LOSS = ("--waiting-room=0", "--metric=Loss")
_QUESTIONS = {
    "fire, loss 1e-3": (*_FIRE, *_LOSS, "--target=1e-3"),
    "LLM, 1% wait over 2 s": (*_LLM, "--metric=WaitAbove(2s)", "--target=1%"),
    "LLM, loss 1e-4": (*_LLM, *_LOSS, "--target=1e-4"),
}


def traffic() -> None:
    if not _DATA.is_dir():
        print(f"Sizing from real logs is skipped: {_DATA} is missing. Name their folder in JAXQUEUE_LOGS.")
        return
    columns = ("question", "servers", "replay needs", "range", "exit", "first, s", "again, s", "again, CPU s")
    with shown("jaxqueue size --log, twice in one process", *columns) as table:
        for name, (file, *flags) in _QUESTIONS.items():
            seconds = []
            for _ in range(2):
                printed = io.StringIO()
                began = time.perf_counter()
                began_cpu = time.process_time()
                with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
                    status = main(["size", f"--log={_DATA / file}", *flags, "--json"])
                seconds.append(time.perf_counter() - began)
            seconds.append(time.process_time() - began_cpu)
            record = json.loads(printed.getvalue())
            low, high = record["log_range"]
            figures = (record["servers"], record["replay_needs"], f"{low} to {high or 'any'}", status)
            table.add_row(name, *map(str, figures), *(f"{each:.1f}" for each in seconds))
