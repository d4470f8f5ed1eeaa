"""Make the README's picture and its made-up log, beside this file: `python docs/examples/make.py`."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxqueue as jq

HERE = Path(__file__).parent
TARGET = 1e-6


def draw_loss(path: Path) -> None:
    queue = jq.Queue(jq.Gamma(mean=0.01, scv=2), jq.Uniform(0, 1), servers=100, waiting_room=0)
    sizing = jq.size(queue, jq.Loss(), TARGET)
    figure = Figure(figsize=(7.5, 2.7), layout="constrained")
    ax = figure.subplots()
    jq.plot.servers(queue, jq.Loss(), range(60, 121, 5), target=TARGET, chosen=sizing.servers, ax=ax)
    title = f"Bursty arrivals need {sizing.servers} servers where Erlang B advises {sizing.erlang_servers}"
    ax.set_title(title, loc="left", fontsize="medium")
    figure.savefig(path, dpi=120)


def write_log(path: Path) -> None:
    """Eight hours of requests, in bursts of four on average."""
    rng = np.random.default_rng(0)
    bursts = np.repeat(rng.uniform(0, 8 * 3600, 400), rng.geometric(1 / 4, 400))
    seconds = np.sort(bursts + rng.exponential(10, bursts.size))
    times = pd.Timestamp("2025-03-17 09:00") + pd.to_timedelta(seconds.round(), "s")
    durations = rng.lognormal(4, 0.7, bursts.size).round().astype(int)
    pd.DataFrame({"time": times, "duration (s)": durations}).to_csv(path, index=False, lineterminator="\n")


if __name__ == "__main__":
    draw_loss(HERE / "loss.png")
    write_log(HERE / "made_up_log.csv")
