"""The system at a loss, and the path to it."""

import chains
import numpy as np
import pytest
from truth import queue_of

import jaxqueue as jq

slow = pytest.mark.slow


def assert_within(values, truths, errors):
    # A table has many entries, so 4.5 errors here are about as strict as 4 for one.
    assert np.all(abs(values - truths) <= 4.5 * errors + 1e-4), (values - truths) / (errors + 1e-9)


@pytest.mark.parametrize("arrivals", ["Poisson(20)", pytest.param("Periodic([20, 20], 0.3)", marks=slow)])
def test_poisson_arrivals_find_the_equilibrium_law(arrivals):
    result = jq.loss_profile(queue_of(arrivals, "Uniform(0, 1)", 40), points=11)
    assert result.converged
    assert result.residuals == pytest.approx(np.linspace(0, 1, 11))
    assert_within(result.profile, 40 * (1 - result.residuals) ** 2, result.profile_std_error)
    assert result.profile_std_error.max() < 0.1


def test_the_path_is_the_chain_run_backward():
    """M/M/s/s is reversible, so the past of a full system is distributed as its future."""
    result = jq.loss_profile(queue_of("Poisson(15)", "Exponential(1)", 40), span=2.5, points=11)
    moves = 15 * np.eye(41, k=1) + np.diag(np.arange(1.0, 41), -1)
    busy = [chains.evolve(np.eye(41)[-1], moves, -time)[0] @ np.arange(41) for time in result.times]
    assert_within(result.path[:, 0], busy, result.path_std_error[:, 0])


@slow
def test_the_errors_are_those_between_seeds():
    runs = [
        jq.loss_profile(queue_of("Gamma(0.05, 2)", "Uniform(0, 1)", 40), points=11, rtol=0.05, seed=i)
        for i in range(100)
    ]
    spreads = np.std([run.path for run in runs], axis=0, ddof=1)[:-1, :6]
    assert np.mean(spreads / np.mean([run.path_std_error for run in runs], axis=0)[:-1, :6]) == pytest.approx(
        1, abs=0.12
    )


@slow
@pytest.mark.parametrize(
    "arrivals", ["Gamma(0.1, 3)", "MarkovModulated([2, 20], [[-1, 1], [2, -2]])", "Periodic([0, 20], 0.8)"]
)
def test_against_plain_simulation(arrivals):
    queue = queue_of(arrivals, "LogNormal(mean=1, sd=0.7)", 14)
    result = jq.loss_profile(queue, span=2, points=5)
    sums, losses = [], []
    for _, path in jq.simulate(queue, 1000, replications=60).groupby("replication"):
        served, lost = path[path["outcome"] != "lost"], path["arrival"][path["outcome"] == "lost"].to_numpy()
        lost, starts = lost[lost > 20], served["arrival"].to_numpy()
        ends, at = starts + served["service"].to_numpy(), lost[:, None] + result.times
        # Nobody outlasts 400 later customers.
        near = np.clip(np.searchsorted(starts, lost)[:, None] - np.arange(1, 400), 0, None)
        there = starts[near][..., None] <= at[:, None]
        left = ends[near][..., None] - at[:, None]
        sums.append([(there & (left > y) & (near > 0)[..., None]).sum(axis=(0, 1)) for y in result.residuals])
        losses.append(lost.size)
    sums, losses = np.transpose(sums, (0, 2, 1)), np.array(losses)
    means = sums.sum(axis=0) / losses.sum()
    errors = np.std(sums - means * losses[:, None, None], axis=0, ddof=1) / losses.mean() / np.sqrt(losses.size)
    assert_within(result.path, means, np.hypot(errors, result.path_std_error))


@pytest.mark.parametrize(
    ("queue", "options", "cause"),
    [
        (queue_of("Poisson(1)", "Exponential(1)", 3, 2), {}, "waiting_room=0"),
        (queue_of("Deterministic(1)", "Uniform(0, 2)", 3), {}, "the loss is 0"),
        (queue_of("Poisson(1)", "Exponential(1)", 3), {"points": 1}, "points must be 2 or more"),
        (queue_of("Poisson(1)", "Exponential(1)", 3), {"span": 1e9}, "shorten it"),
        (queue_of("Slotted([1])", "Deterministic(1)", 3), {"span": 1e9}, "shorten it"),
        ("Poisson(1)", {}, "must be a Queue"),
    ],
)
def test_refusals(queue, options, cause):
    with pytest.raises(ValueError, match=cause):
        jq.loss_profile(queue, **options)
