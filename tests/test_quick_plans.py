"""The numerics of planning that were made quick, each against the plain way of doing it."""

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxqueue as jq
from jaxqueue.engine.lookup import Lookup
from jaxqueue.methods.tilted.aim import _places_in_rows
from jaxqueue.model.pieces import pieces_of
from jaxqueue.theory.decay import BuildUp


@pytest.mark.parametrize("text", ["Gamma(0.03, 2)", "Exponential(700)", "Weibull(0.5, 9)", "Pareto(1.5, 0.2)"])
def test_laws_of_one_shape_share_a_table_that_is_right_for_each(text):
    law = jq.parse(text)
    pieces = pieces_of(law)
    assert pieces.edges is pieces_of(law.scaled(3.0)).edges
    np.testing.assert_allclose(pieces.values, law.inverse_hazard(pieces.node_hazards), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("seed", range(12))
def test_a_lookup_finds_the_cell_that_a_search_does(seed):
    random = np.random.default_rng(seed)
    spread = [random.exponential(1, 900) ** (1 + 2 * seed), random.integers(0, 50, 900) / 8, 1 + random.random(9) / 1e4]
    edges = np.sort(np.append(0, spread[seed % 3])).astype(np.float32)
    values = np.concatenate([edges, np.nextafter(edges, np.float32(0)), 1.5 * edges])
    values = values[(values == 0) | (values > 1e-37)]
    lookup = Lookup(edges.astype(float))
    offset, shift, last = lookup.layout
    slots = np.minimum((np.maximum(values.view(np.int32), offset) - offset) >> shift, lookup.guide.size - 2)
    steps = np.searchsorted(edges, values, side="right") - 1 - lookup.guide[slots]
    assert (steps.min() >= 0, steps.max() < 2**lookup.depth, last) == (True, True, edges.size)


def test_rows_are_interpolated_as_numpy_does_one():
    random = np.random.default_rng(0)
    rows = np.sort(random.integers(0, 12, (200, 9)) / 2, axis=1)
    points = np.arange(-1, 7, 0.25)
    values = random.random(9)
    below, shares = _places_in_rows(points, rows)
    expected = [np.interp(points, row, values) for row in rows]
    np.testing.assert_allclose(values[below] + shares * np.diff(values)[below], expected)


@pytest.mark.parametrize(
    ("gaps", "service", "count"),
    [
        ("Exponential(0.1)", "Uniform(0, 2)", 11),
        ("Gamma(0.1, 9)", "Lomax(2.5, 1)", 400),
        ("Erlang(20, 0.1)", "Deterministic(1)", 30),
        ("Uniform(0.05, 0.15)", "Uniform(0, 2)", 37),
        ("Discrete([0, 1], [0.9, 0.1])", "Exponential(1)", 200),
        ("Exponential(1e6)", "Exponential(1)", 3),
    ],
)
def test_the_tilt_is_the_root_that_a_bracketing_search_finds(gaps, service, count):
    build_up = BuildUp(jq.parse(gaps), jq.parse(service), count)
    root = brentq(lambda tilt: build_up.present(tilt)[0] - count, 0, 450, xtol=1e-12, maxiter=500)
    assert build_up.tilt == pytest.approx(root, rel=1e-6)
