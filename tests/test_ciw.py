"""Seeded random networks with general laws agree with Ciw, in standard errors."""

import functools

import pytest
from batch_means import assert_no_bias, disagreements, truths_of, z_scores
from ciw_networks import RandomNetwork

import jaxqueue as jq

NETWORKS = 50
VISITS = 40_000


@functools.cache
def by_ciw(seed):
    model = RandomNetwork(seed)
    table, span = model.run_ciw(VISITS)
    return truths_of(model.ours(), table, span, level=round(model.means.mean() / 2, 3))


@functools.cache
def scores_of(seed):
    return z_scores(RandomNetwork(seed).ours(), by_ciw(seed))


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=pytest.mark.thorough if seed < 2 else pytest.mark.slow) for seed in range(NETWORKS)],
)
def test_a_random_network_agrees_with_ciw(seed):
    scores = scores_of(seed)
    assert len(scores) >= 4
    assert disagreements(scores) == {}


@pytest.mark.slow
def test_the_networks_together_show_no_bias():
    assert_no_bias(map(scores_of, range(NETWORKS)))


@pytest.mark.thorough
def test_services_a_tenth_shorter_disagree():
    network = RandomNetwork(0).ours()
    classes = {
        name: jq.CustomerClass(**kind.arguments() | {"service": kind.service.scaled(0.9)})
        for name, kind in network.classes.items()
    }
    assert disagreements(z_scores(jq.Network(network.stations, classes), by_ciw(0))) != {}
