"""Exact answers for the reference cases, by textbook formulas and Markov chains. Nothing here uses the package.

Time is in mean services unless a rate says otherwise. Tiny values are in mpmath, or in sums of positive terms.
"""

import collections
import functools
import itertools
import math

import chains
import mpmath
import numpy as np
from scipy import linalg, optimize, sparse, stats
from truth import stationary


def birth_death(birth, death, top):
    """The stationary law on 0 to `top`, where `birth(n)` and `death(n)` are the rates out of n."""
    weights = [mpmath.mpf(1)]
    for n in range(top):
        weights.append(weights[-1] * birth(n) / death(n + 1))
    total = mpmath.fsum(weights)
    return [weight / total for weight in weights]


def markovian(rate, servers, top, patience=math.inf):
    """M/M/n, with at most `top` present and exponential patience."""
    return birth_death(lambda n: rate, lambda n: min(n, servers) + max(n - servers, 0) / patience, top)


def mean_waiting(law, servers):
    return sum(share * (n - servers) for n, share in enumerate(law) if n > servers)


def gamma_transform(mean, scv):
    return lambda s: (1 + s * mean * scv) ** (-1 / scv)


def lognormal_transform(mu, sigma):
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    return lambda s: weights @ np.exp(-s * np.exp(mu + sigma * nodes)) / weights.sum()


def _takacs_terms(transform, servers):
    """C(n, j) times the product over i up to j of (1 - f(i)) / f(i), for j from 1."""
    term = mpmath.mpf(1)
    for j in range(1, servers + 1):
        term *= (servers - j + 1) * (1 / mpmath.mpf(transform(j)) - 1) / j
        yield j, term


def takacs_loss(transform, servers):
    """GI/M/s/s, given the Laplace transform of a gap."""
    return 1 / (1 + sum(term for _, term in _takacs_terms(transform, servers)))


def gi_m_n(transform, servers):
    """The chance of delay in GI/M/n, and the rate of the exponential wait of one who is delayed (Takacs 1962)."""
    rate = servers * (1 - optimize.brentq(lambda x: transform(servers * (1 - x)) - x, 0, 1 - 1e-6, xtol=1e-15))
    terms = _takacs_terms(transform, servers)
    total = sum(term * (servers - j / (1 - transform(j))) / (rate - j) for j, term in terms)
    return float(1 / (1 + total * rate / servers)), rate


def sum_above(rates, time):
    """The chance that independent exponentials of distinct rates add up to more than `time`."""
    return sum(
        math.exp(-rate * time) * math.prod(other / (other - rate) for other in rates if other != rate) for rate in rates
    )


def quantile(tail, q):
    return optimize.brentq(lambda time: math.log(tail(time) / (1 - q)), 1e-9, 200, xtol=1e-12)


def constant_service(rate, servers, top):
    """M/D/n: those in service now are gone one service time on, and all the rest are still there."""
    present = np.arange(top)
    return stationary(stats.poisson.pmf(present - np.maximum(present - servers, 0)[:, None], rate))


def erlang_2_wait_above(rate, stage_rate, time):
    """M/E2/1, whose wait is of phase type."""
    stages = stage_rate * np.array([[-1.0, 1.0], [0.0, -1.0]])
    ladder = np.full(2, rate / stage_rate)
    return ladder @ linalg.expm((stages - np.outer(stages.sum(axis=1), ladder)) * time).sum(axis=1)


def joint_tail(load, workload, count):
    """M/M/1: given n present, the work is Erlang of n stages."""
    present = np.arange(count, count + 1000)
    return (1 - load) * load**present @ stats.gamma.sf(workload, present)


def _explore(start, moves):
    """The states within reach, and their generator. `moves(*state)` gives pairs of a next state and its rate."""
    states = [start]
    places = {start: 0}
    entries = []
    for row, state in enumerate(states):
        for following, rate in moves(*state):
            if rate > 0 and following != state:
                if following not in places:
                    places[following] = len(states)
                    states.append(following)
                entries += [(rate, row, places[following]), (-rate, row, row)]
    rates, rows, columns = zip(*entries, strict=True)
    return states, sparse.csc_array((rates, (rows, columns)), shape=(len(states), len(states)))


def long_run(start, moves):
    """A function that gives the stationary mean of any function of the state. The start must be recurrent."""
    states, generator = _explore(start, moves)
    rest = sparse.linalg.spsolve(generator[1:, 1:].T.tocsc(), -generator[[0], 1:].toarray()[0])
    law = np.append(1, rest) / (1 + rest.sum())
    return lambda function: law @ [function(*state) for state in states]


def two_stage_loss(probs, means, servers):
    """H2/E2/s/s. The state is the gap's branch, and the numbers in the first and the second stage."""

    def moves(branch, first, second):
        for following, prob in enumerate(probs):
            yield (following, first + (first + second < servers), second), prob / means[branch]
        yield (branch, first - 1, second + 1), 2 * first
        yield (branch, first, second - 1), 2 * second

    mean = long_run((0, 0, 0), moves)
    return mean(lambda branch, first, second: (first + second == servers) / means[branch]) * np.dot(probs, means)


@functools.cache
def two_speeds(gap_probs, gap_means, probs, means, servers, places):
    """The chance of delay and the mean wait in H2/H2/n. The state counts quick and slow services, and those waiting."""

    def started(branch, quick, slow, waiting, rate):
        if not waiting or quick + slow == servers:
            return [((branch, quick, slow, waiting), rate)]
        return [((branch, quick + 1 - kind, slow + kind, waiting - 1), rate * prob) for kind, prob in enumerate(probs)]

    def moves(branch, quick, slow, waiting):
        for following, prob in enumerate(gap_probs):
            yield from started(following, quick, slow, min(waiting + 1, places), prob / gap_means[branch])
        yield from started(branch, quick - 1, slow, waiting, quick / means[0])
        yield from started(branch, quick, slow - 1, waiting, slow / means[1])

    mean = long_run((0, 0, 0, 0), moves)
    gap = np.dot(gap_probs, gap_means)
    delay = mean(lambda branch, quick, slow, waiting: (quick + slow == servers) / gap_means[branch])
    return gap * delay, gap * mean(lambda *state: state[-1])


def slotted_loss(rates, transition, probs, servers):
    """Services of 1 to 3 slots. The state is a slot's phase, and those that its batch finds with 1 and 2 slots left."""

    @functools.cache
    def staying(phase, free):
        """The law of how many of a batch are admitted for 2 and for 3 slots."""
        sizes = np.append(stats.poisson.pmf(range(free), rates[phase]), stats.poisson.sf(free - 1, rates[phase]))
        law = collections.Counter()
        for one, two, three in itertools.product(range(free + 1), repeat=3):
            if (size := one + two + three) <= free:
                ways = math.comb(size, one) * math.comb(size - one, two)
                law[two, three] += sizes[size] * ways * probs[0] ** one * probs[1] ** two * probs[2] ** three
        return law

    def moves(phase, one_left, two_left):
        for (two, three), chance in staying(phase, servers - one_left - two_left).items():
            for following, prob in enumerate(transition[phase]):
                yield (following, two_left + two, three), chance * prob

    def lost(phase, one_left, two_left):
        return stats.poisson.sf(servers - one_left - two_left + np.arange(60), rates[phase]).sum()

    mean = long_run((0, 0, 0), moves)
    return mean(lost) / mean(lambda phase, *_: rates[phase])


@functools.cache
def impatient_priorities(rates, patiences, servers, places):
    """The share of each of two classes that abandons. The state is the number busy, and the two lines."""

    def moves(busy, high, low):
        if busy < servers:
            yield (busy + 1, 0, 0), sum(rates)
        else:
            yield (busy, min(high + 1, places), low), rates[0]
            yield (busy, high, min(low + 1, places)), rates[1]
        yield (busy, high - 1, low) if high else (busy, 0, low - 1) if low else (busy - 1, 0, 0), busy
        yield (busy, high - 1, low), high / patiences[0]
        yield (busy, high, low - 1), low / patiences[1]

    mean = long_run((0, 0, 0), moves)
    return [mean(lambda *state, kind=kind: state[1 + kind]) / patiences[kind] / rates[kind] for kind in (0, 1)]


@functools.cache
def redials(rate, lines, again, pause, most):
    """The shares of attempts and of callers that are lost. The state is the lines in use, and those about to redial."""

    def moves(busy, pausing):
        yield (busy - 1, pausing), busy
        if busy < lines:
            yield (busy + 1, pausing), rate
            yield (busy + 1, pausing - 1), pausing / pause
        else:
            yield (busy, min(pausing + 1, most)), rate * again
            yield (busy, pausing - 1), pausing / pause * (1 - again)

    mean = long_run((0, 0), moves)
    failing = mean(lambda busy, pausing: (busy == lines) * (rate + pausing / pause))
    return failing / mean(lambda busy, pausing: rate + pausing / pause), failing * (1 - again) / rate


def loss_network(capacities, needs, loads, kind):
    """The share lost of one class, from the product form over every state."""
    needs = np.array(needs)
    counts = np.indices([max(capacities) // need.max() + 1 for need in needs]).reshape(len(needs), -1).T
    used = counts @ needs
    weights = stats.poisson.pmf(counts, loads).prod(axis=1) * (used <= capacities).all(axis=1)
    return weights[(used + needs[kind] > capacities).any(axis=1)].sum() / weights.sum()


@functools.cache
def shifts(rates, counts, width, patience, places):
    """The shares delayed and abandoning under a schedule, where services in progress finish when the count falls."""
    states = list(itertools.product(range(max(counts) + 1), range(places + 1)))
    busy, waiting = np.array(states).T

    def settled(count, busy, waiting):
        starting = np.clip(count - busy, 0, waiting)
        return np.eye(len(states))[(busy + starting) * (places + 1) + np.clip(waiting - starting, 0, places)]

    def generator(rate, count):
        arrivals = rate * settled(count, busy, waiting + 1)
        ends = busy[:, None] * settled(count, np.maximum(busy - 1, 0), waiting)
        return arrivals + ends + waiting[:, None] / patience * settled(count, busy, np.maximum(waiting - 1, 0))

    intervals = [(rate, count, generator(rate, count)) for rate, count in zip(rates, counts, strict=True)]
    law = np.eye(len(states))[0]
    # A cycle is several services long, so the start is soon forgotten. The sums of the last cycle are kept.
    for _ in range(6):
        delayed = abandoning = 0.0
        for rate, count, moves in intervals:
            law, mean = chains.evolve(law @ settled(count, busy, waiting), moves, width)
            delayed += rate * mean[busy >= count].sum()
            abandoning += mean @ waiting / patience
    return delayed / sum(rates), abandoning / sum(rates)


def table_1_loss(servers, replications, seed):
    """The model of Blanchet and Lam's Table 1, which has no formula: its loss, and the relative standard error.

    This is importance sampling in closed form, with the paper's fixed tilt of log 1.5. The past of one arrival is drawn
    backward for about three longest services, and run forward from empty.
    """
    rng = np.random.default_rng(seed)
    age, log_ratio = np.zeros((2, replications))
    favour = np.full(replications, 1.5)
    past = []
    for _ in range(3 * servers + 30):
        gap = rng.standard_normal(replications) ** 2 / (servers * favour**2)
        log_ratio += (favour**2 - 1) * servers * gap / 2 - np.log(favour)
        age = age + gap
        lasting = np.maximum(1 - age, 0)
        favour = 1 + lasting / 2
        stays = rng.random(replications) < 1.5 * lasting / favour
        share = rng.random(replications)
        service = np.where(stays, age + share * lasting, share * (1 - lasting))
        log_ratio += np.log(favour) - stays * math.log(1.5)
        past.append((np.float32(-age), np.float32(service - age)))
    free_at = np.full((replications, servers), -np.inf, np.float32)
    rows = np.arange(replications)
    for arrival, departure in reversed(past):
        first = free_at.argmin(axis=1)
        free_at[rows, first] = np.where(free_at[rows, first] <= arrival, departure, free_at[rows, first])
    weighted = np.exp(log_ratio) * (free_at.min(axis=1) > 0)
    return weighted.mean(), weighted.std() / weighted.mean() / math.sqrt(replications)
