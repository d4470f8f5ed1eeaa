"""Exact answers for varying arrivals with exponential service, and for slots, from their Markov chains."""

import itertools
import math

import numpy as np
from scipy import stats
from truth import stationary


def departures(servers, size, patience=math.inf):
    present = np.arange(size)
    return np.minimum(present, servers) + np.maximum(present - servers, 0) / patience


def modulated(rates, generator, servers, places, patience=math.inf):
    """MMPP/M/n/K(+M): the law of the number that an arrival finds, and of the number over time."""
    size = servers + places + 1
    moves = np.kron(np.eye(size), generator) + np.kron(np.eye(size, k=1), np.diag(rates))
    moves += np.kron(np.diag(departures(servers, size, patience)[1:], -1), np.eye(len(rates)))
    law = stationary(moves).reshape(size, -1)
    return law @ rates / (law @ rates).sum(), law.sum(axis=1)


def evolve(law, moves, time):
    """A law after `time`, and its mean over that time. Uniformization subtracts nothing, so tiny entries survive."""
    moves = moves - np.diag(np.diag(moves))
    rate = moves.sum(axis=1).max() + 1
    step = (moves + np.diag(rate - moves.sum(axis=1))) / rate
    jumps = np.arange(int(rate * time + 12 * math.sqrt(rate * time)) + len(moves) + 50)
    end, mean = np.zeros_like(law), np.zeros_like(law)
    for at, beyond in zip(stats.poisson.pmf(jumps, rate * time), stats.poisson.sf(jumps, rate * time), strict=True):
        end, mean, law = end + at * law, mean + beyond * law / max(rate * time, 1e-300), law @ step
    return end, mean


def periodic(rates, width, servers, places, patience=math.inf):
    """The law of the number present over each interval of the cycle."""
    size = servers + places + 1
    moves = [rate * np.eye(size, k=1) + np.diag(departures(servers, size, patience)[1:], -1) for rate in rates]
    cycle = np.eye(size)
    for each in moves:
        cycle = evolve(cycle, each, width)[0]
    law, means = stationary(cycle), []
    for each in moves:
        law, mean = evolve(law, each, width)
        means.append(mean)
    return np.array(means)


def wait_above(found, servers, time):
    """With no patience, and no room for one who finds the last state."""
    return found[..., servers:-1] @ stats.poisson.cdf(np.arange(found.shape[-1] - 1 - servers), servers * time)


def overflow(rates_at, generator, start, servers, residuals, horizon, changes=()):
    """The chance of a loss by `horizon`. The state is the phase and the number of newcomers, or else "lost"."""
    phases = len(start)
    law = np.append(np.kron(np.eye(servers + 1)[0], start), 0.0)
    times = sorted({0, horizon, *(time for time in (*residuals, *changes) if time < horizon)})
    for begin, end in itertools.pairwise(times):
        free = servers - sum(time > begin for time in residuals)
        rates, counts = rates_at((begin + end) / 2), np.arange(servers + 1)
        moves = np.zeros((law.size, law.size))
        moves[:-1, :-1] = np.kron(np.eye(servers + 1), generator) + np.kron(np.diag(counts[1:], -1), np.eye(phases))
        moves[:-1, :-1] += np.kron(np.diag(counts[:-1] < free, 1), np.diag(rates))
        moves[:-1, -1] = np.kron(counts >= free, rates)
        law = evolve(law, moves, end - begin)[0]
    return law[-1]


def slotted(rates, transition, probs, servers):
    """The chain of (counts by slots left, phase). `probs[phase]` is the law of service on 1, 2, ... slots.

    Returns the states, their transition matrix, and each transition's chance times its mean number lost, and chance
    of none.
    """
    slots = len(probs[0])
    counts = [each for each in itertools.product(range(servers + 1), repeat=slots) if sum(each) <= servers]
    states = list(itertools.product(counts, range(len(rates))))
    index, moves = {state: i for i, state in enumerate(states)}, np.zeros((3, len(states), len(states)))
    for phase, rate in enumerate(rates):
        shares = stats.multinomial.pmf
        mixes = {batch: shares(batch, sum(batch), probs[phase]) if any(batch) else 1.0 for batch in counts}
        exactly, beyond = (law(np.arange(servers + 200), rate) for law in (stats.poisson.pmf, stats.poisson.sf))
        for (held, before), row in index.items():
            free = servers - sum(held[1:])
            for batch in (batch for batch in counts if sum(batch) <= free):
                column = index[tuple(a + b for a, b in zip((*held[1:], 0), batch, strict=True)), phase]
                chance, is_full = transition[before][phase] * mixes[batch], sum(batch) == free
                alone = exactly[sum(batch)]
                moves[:, row, column] += chance * np.array(
                    [alone + is_full * beyond[free], is_full * beyond[free:].sum(), alone]
                )
    return states, *moves
