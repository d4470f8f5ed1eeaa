"""Reading and replaying long logs. They are made up, and written to a temporary folder."""

import tempfile
import time
from pathlib import Path

import numpy as np

import jaxqueue as jq
from jaxqueue.logs.reading.sources import LARGEST_FILE

from .output import peak_megabytes, shown

_BLOCK = 250_000
_READ_AND_REPLAY = """
import time
began = time.perf_counter()
log = jq.read_log({path!r}, start="date+time", duration="length", where="outcome!=test")
read = time.perf_counter()
lost = (jq.replay(log.times, log.durations, 220, waiting_room=0)["outcome"] == "lost").sum()
open({path!r} + ".txt", "w").write(f"{{log.usable}} {{lost}} {{read - began}} {{time.perf_counter() - read}}")
"""


def write_log(path: Path, rows: int) -> None:
    """A call a second, 200 s long on average, with day-first dates and h:mm:ss lengths, in no order."""
    rng = np.random.default_rng(0)
    days = np.datetime64("2024-01-01") + np.arange(rows // 86_400 + 1)
    dates = np.array([f"{day:%d/%m/%Y}" for day in days.tolist()], object)
    clocks = np.array([f"{second // 3600}:{second // 60 % 60:02}:{second % 60:02}" for second in range(86_400)], object)
    with path.open("w") as file:
        file.write("id,date,time,length,outcome\n")
        for first in range(0, rows, _BLOCK):
            day, second = np.divmod(rng.integers(rows, size=_BLOCK), 86_400)
            lengths = clocks[np.rint(rng.exponential(200, _BLOCK)).astype(int)]
            cells = zip(range(first, first + _BLOCK), dates[day], clocks[second], lengths, strict=True)
            file.writelines(
                f"{key},{date},{clock},{length},{'answered' if key else 'test'}\n" for key, date, clock, length in cells
            )


def reading() -> None:
    columns = ("rows", "file, MB", "lost", "read, s", "replay, s", "whole process, s", "peak memory, MB")
    with tempfile.TemporaryDirectory() as folder, shown("A log read and replayed with 220 servers", *columns) as table:
        path = Path(folder) / "made_up.csv"
        costs = []
        for rows in (1_000_000, 10_000_000):
            write_log(path, rows)
            # One date order has to show, and a million seconds end on the 12th.
            with path.open("a") as file:
                file.write("0,13/01/2024,0:00:00,0:00:01,answered\n")
            began = time.perf_counter()
            peak = peak_megabytes(f"exec({_READ_AND_REPLAY.format(path=str(path))!r})")
            whole = time.perf_counter() - began
            usable, lost, read, replayed = map(float, Path(f"{path}.txt").read_text().split())
            costs.append(read + replayed)
            figures = (
                f"{usable:,.0f}",
                f"{path.stat().st_size / 1e6:.0f}",
                f"{lost:,.0f}",
                f"{read:.1f}",
                f"{replayed:.1f}",
            )
            table.add_row(*figures, f"{whole:.1f}", f"{peak:,.0f}")
        with path.open("wb") as sparse:
            sparse.truncate(LARGEST_FILE + 1)
        began = time.perf_counter()
        try:
            jq.read_log(path, start="date+time")
        except ValueError as error:
            refusal = f"A file past the limit, after {1000 * (time.perf_counter() - began):.1f} ms: {error}"
    print(f"Ten times the rows cost {costs[1] / costs[0]:.1f} times as much to read and replay.", refusal, sep="\n")
