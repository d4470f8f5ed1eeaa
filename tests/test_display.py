"""What a notebook shows of a result."""

import dataclasses
import math
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxqueue as jq

LINES = jq.Queue(jq.Poisson(10), jq.Exponential(1), servers=18, waiting_room=0)


def shown(result):
    """The texts that a reader sees. Parsing fails if a tag is left open."""
    return list(ElementTree.fromstring(result._repr_html_().replace("<details open>", "<details>")).itertext())


@pytest.fixture
def rough():
    return dataclasses.replace(
        jq.estimate(LINES, jq.Loss()),
        value=0.5,
        log_value=math.log(0.5),
        relative_std_error=0.1,
        interval=(0.4, 0.6),
        log_interval=(math.log(0.4), math.log(0.6)),
        method="crude",
        converged=False,
        warnings=("time ran out",),
        replications=1280,
        seconds=2,
    )


def test_an_estimate_shows_its_doubts_with_its_value(rough):
    assert shown(rough) == [
        *("0.5 +-20% (not converged)", "Warning: time ran out"),
        *("precision", "95% interval 0.4 to 0.6", "method", "crude, 1,280 replications, 2.00 s"),
    ]
    assert shown(jq.estimate(LINES.replace(arrivals=jq.Poisson(1), servers=2), jq.Loss())) == ["0.2", "method", "exact"]


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ({}, "0.5 +-20% (95% interval 0.4 to 0.6;"),
        ({"value": -0.5, "interval": (-0.6, -0.4)}, "-0.5 (95% interval -0.6 to -0.4;"),
        ({"log_value": math.nan}, "at least 0.4 (95% bound;"),
        ({"log_interval": (-math.inf, math.inf)}, "0.5 (no upper bound;"),
        ({"log_value": -math.inf}, "at most 0.6 (95% bound;"),
        ({"log_value": math.nan, "interval": (0, 1), "replications": 0}, "unknown (no result yet;"),
    ],
)
def test_each_kind_of_answer_in_words(rough, changes, start):
    assert repr(dataclasses.replace(rough, **changes)).startswith(start)


def test_comparison_bounds_show_the_warnings_of_both(rough):
    texts = shown(jq.ComparisonBounds(None, rough))
    assert texts[1:] == ["Warning: time ran out", "upper", "0.5 +-20% (95% interval 0.4 to 0.6; not converged)"]


def test_a_long_cycle_starts_folded(rough):
    hours, quarters = (dataclasses.replace(rough, by_interval=(rough,) * count) for count in (3, 96))
    assert ("<details open>" in hours._repr_html_(), "<details open>" in quarters._repr_html_()) == (True, False)
    assert shown(quarters).count("0.5 +-20%") == 96


def test_a_sizing_shows_both_sides_of_the_target():
    sizing = jq.size(LINES, jq.Loss(), 0.01)
    facts = ["with 18 servers", repr(sizing.estimate), "with 17 servers", repr(sizing.one_fewer)]
    assert shown(sizing) == [repr(sizing), *facts]


def test_a_fit_shows_its_model_checks_and_warnings():
    rng = np.random.default_rng(0)
    calls = pd.DataFrame({"at (s)": np.repeat(rng.uniform(0, 3600, 100), 3), "talk (s)": rng.exponential(60, 300)})
    model = jq.fit(jq.read_log(calls, "at (s)", "talk (s)"), servers=())
    texts = shown(model)
    assert texts[texts.index("batches") + 1] == "FAILS"
    assert f"Warning: {model.warnings[0]}" in texts
    assert f'--service "{texts[texts.index("service") + 1]}"' in repr(model)


def test_a_limit_says_in_what_sense_it_holds():
    queue = jq.Queue(jq.Poisson(0.5), jq.Exponential(1), servers=1)
    near, far = (shown(jq.theory.asymptote(queue, jq.WaitAbove(t)))[0] for t in (10, 2000))
    assert (near, far) == (f"{0.5 * math.exp(-5):.4g} (asymptote)", "exp(-1000.69) (asymptote)")


def test_text_from_a_file_stays_text():
    log = jq.read_log(pd.DataFrame({"time": ["9:00:00", "9:00:20", "9:01:00"], "<b>duration</b> (s)": [40, 30, 20]}))
    assert "<b>" not in log._repr_html_()
    assert any("<b>duration</b>" in text for text in shown(log))
