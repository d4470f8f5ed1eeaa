"""Seeded random questions with rare answers, each with a truth that owes nothing to any simulation."""

import itertools
import math
from typing import NamedTuple

import chains
import numpy as np
from scipy import integrate, stats
from truth import stationary

import jaxqueue as jq

RAREST = 1e-12
COMMONEST = 1e-5


class Question(NamedTuple):
    model: object
    metric: object
    truth: float


def some_law(random, mean=1.0):
    spread = math.exp(random.uniform(-1.2, 1))
    rare = random.uniform(0.05, 0.4)
    laws = [
        jq.Deterministic(mean),
        jq.Uniform(mean * rare, mean * (2 - rare)),
        jq.Gamma(mean, spread),
        jq.HyperExponential([1 - rare, rare], [mean / 2 / (1 - rare), mean / 2 / rare]),
        jq.Discrete([mean / 2, 2 * mean], [2 / 3, 1 / 3]),
        long_tailed_law(random, mean),
        long_tailed_law(random, mean),
    ]
    return laws[random.integers(len(laws))]


def long_tailed_law(random, mean=1.0):
    if random.integers(2):
        return jq.LogNormal(mean=mean, sd=mean * random.uniform(0.5, 1.6))
    return jq.Weibull(random.uniform(0.6, 1), mean)


def some_servers(random, most=40):
    return int(math.exp(random.uniform(math.log(2), math.log(most))))


def by_formula(model, metric):
    return Question(model, metric, jq.estimate(model, metric, method="exact").value)


def erlang_loss(random):
    """Erlang's formula holds for any law of service."""
    servers = 4 + some_servers(random)
    load = servers * random.uniform(0.1, 0.6)
    truth = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    return Question(jq.Queue(jq.Poisson(load), some_law(random), servers, 0), jq.Loss(), truth)


def general_gaps(random):
    servers = some_servers(random)
    load = servers * random.uniform(0.3, 0.8)
    time = random.uniform(5, 25) / (servers - load)
    metrics = [jq.WaitAbove(time), jq.WaitAbove(0), jq.MeanWait(), jq.ResponseAbove(time + 10)]
    queue = jq.Queue(some_law(random, 1 / load), jq.Exponential(1), servers)
    return by_formula(queue, metrics[random.integers(len(metrics))])


def overload(random):
    """Abandonment keeps the line short, whatever the load."""
    servers = some_servers(random)
    load = servers * random.uniform(0.7, 1.5)
    patience = random.uniform(0.3, 2)
    places = int(random.integers(5, 60))
    found, _ = chains.modulated(np.array([load]), np.zeros((1, 1)), servers, places, patience)
    queue = jq.Queue(jq.Poisson(load), jq.Exponential(1), servers, places, jq.Exponential(patience))
    if random.integers(2):
        return Question(queue, jq.Loss(), found[-1])
    return by_formula(queue.replace(waiting_room=None), jq.WaitAbove(random.uniform(0.5, 3)))


def one_server(random):
    """The wait is a geometric sum of residual services, whose tail solves a renewal equation."""
    service = long_tailed_law(random)
    load = random.uniform(0.3, 0.7)
    time = random.uniform(15, 100)
    ages = np.linspace(0, time, 20_001)
    survival = np.exp(service.log_survival(ages))
    # The rest is summed from the far end, so that the tail keeps its digits.
    far = time * np.geomspace(1, 1e3, 20_001)
    cells = (survival[1:] + 4 * np.exp(service.log_survival((ages[1:] + ages[:-1]) / 2)) + survival[:-1]) / 6 * ages[1]
    beyond = np.append(np.cumsum(cells[::-1])[::-1], 0) + integrate.trapezoid(np.exp(service.log_survival(far)), far)
    tail = np.full(ages.size, load)
    for k in range(1, ages.size):
        earlier = cells[:k] @ tail[k - 1 :: -1] + cells[1:k] @ tail[k - 1 : 0 : -1]
        tail[k] = load * (beyond[k] + earlier / 2) / (1 - load * cells[0] / 2)
    return Question(jq.Queue(jq.Poisson(load), service, 1), jq.WaitAbove(time), tail[-1])


def two_speeds(random):
    """M/H2/n/K, whose state is the number present and the number of slow services in progress."""
    servers = int(random.integers(2, 7))
    places = int(random.integers(10, 50))
    rare = random.uniform(0.05, 0.3)
    probs = np.array([1 - rare, rare])
    means = 1 / (2 * probs)
    load = servers * random.uniform(0.2, 0.6)
    states = [(count, slow) for count in range(servers + places + 1) for slow in range(min(count, servers) + 1)]
    index = {state: number for number, state in enumerate(states)}
    rates = np.zeros((len(states), len(states)))
    for (count, slow), row in index.items():
        leaving = [(min(count, servers) - slow) / means[0], slow / means[1]]
        for starts_slow, prob in enumerate(probs):
            if count < servers + places:
                rates[row, index[count + 1, slow + starts_slow * (count < servers)]] += load * prob
            for was_slow in np.flatnonzero(leaving):
                after = count - 1, slow - was_slow + starts_slow * (count > servers)
                rates[row, index[after]] += leaving[was_slow] * prob
    truth = stationary(rates)[-servers - 1 :].sum()
    return Question(jq.Queue(jq.Poisson(load), jq.HyperExponential(probs, means), servers, places), jq.Loss(), truth)


def peaks(random):
    """Bursts or a cycle, whose peak may be above the servers."""
    servers = 3 + some_servers(random, 25)
    rates = servers * np.array([random.uniform(0.1, 0.4), random.uniform(0.3, 0.6), random.uniform(0.6, 1.3)])
    stay = random.uniform(0.3, 2)
    places = int(random.integers(10, 70))
    if random.integers(2):
        arrivals = jq.Periodic(rates, stay)
        over_time = chains.periodic(rates, stay, servers, places)
        found = rates @ over_time / rates.sum()
        over_time = over_time.mean(axis=0)
    else:
        jumps = random.uniform(0.3, 1, (3, 3)) / stay
        generator = jumps - np.diag(jumps.sum(axis=1))
        arrivals = jq.MarkovModulated(rates, generator)
        found, over_time = chains.modulated(rates, generator, servers, places)
    queue = jq.Queue(arrivals, jq.Exponential(1), servers, places)
    time = random.uniform(0.3, 1) * places / servers
    count = servers + places * 3 // 4
    questions = [
        Question(queue, jq.Loss(), found[-1]),
        Question(queue, jq.WaitAbove(time), chains.wait_above(found, servers, time)),
        Question(queue, jq.InSystemAtLeast(count), over_time[count:].sum()),
    ]
    return questions[random.integers(3)]


def schedule(random):
    """The state is the number in service and the number waiting."""
    counts = random.integers(3, 10, 3)
    rates = counts * random.uniform(0.2, 0.7, 3)
    width = random.uniform(0.5, 2)
    places = int(random.integers(5, 25))
    states = list(itertools.product(range(counts.max() + 1), range(places + 1)))

    def settled(busy, waiting, count):
        starting = min(max(count - busy, 0), waiting)
        return (busy + starting) * (places + 1) + waiting - starting

    shifts = []
    for rate, count in zip(rates, counts, strict=True):
        change, moves = np.zeros((2, len(states), len(states)))
        for row, (busy, waiting) in enumerate(states):
            change[row, settled(busy, waiting, count)] = 1
            moves[row, settled(busy, min(waiting + 1, places), count)] += rate
            moves[row, settled(max(busy - 1, 0), waiting, count)] += busy
        shifts.append((change, moves))
    law = np.eye(len(states))[0]
    for _ in range(int(20 / width)):
        lost = 0.0
        for (change, moves), rate in zip(shifts, rates, strict=True):
            law, mean = chains.evolve(law @ change, moves, width)
            lost += rate * mean[places :: places + 1].sum() / rates.sum()
    queue = jq.Queue(jq.Periodic(rates, width), jq.Exponential(1), jq.Schedule(counts.tolist(), width), places)
    return Question(queue, jq.Loss(), lost)


def tandem(random):
    """Jackson's product form, and independent exponential stays at single servers."""
    loads = random.uniform(0.3, 0.75, random.integers(2, 5))
    names = [f"stage {number}" for number in range(loads.size)]
    classes = {
        name: jq.CustomerClass(
            name,
            jq.Exponential(load),
            arrivals=None if number else jq.Poisson(1),
            then=dict.fromkeys(names[number + 1 : number + 2], 1) or None,
        )
        for number, (name, load) in enumerate(zip(names, loads, strict=True))
    }
    network = jq.Network(dict.fromkeys(names, jq.Station(1)), classes)
    if random.integers(2):
        count = int(random.integers(15, 60))
        law = np.ones(1)
        for load in loads:
            law = np.convolve(law, (1 - load) * load ** np.arange(400))
        return Question(network, jq.InSystemAtLeast(count), law[count:].sum())
    time = random.uniform(15, 60)
    moves = np.diag(1 / loads - 1, 1)
    law, _ = chains.evolve(np.eye(loads.size + 1)[0], moves, time)
    return Question(network, jq.ResponseAbove(time), law[:-1].sum())


def loss_network(random):
    """The product form holds for any laws of service."""
    links = random.integers(12, 30, 2)
    loads = random.uniform(0.5, 4, 3) * [1, 1, 0.5]
    needs = [{"a": 1}, {"b": 1}, {"a": 2, "b": 1}]
    counts = np.indices((30, 30, 30)).reshape(3, -1)
    weights = stats.poisson.pmf(counts, loads[:, None]).prod(axis=0)
    free = links[:, None] - np.array([[1, 0, 2], [0, 1, 1]]) @ counts
    weights *= (free >= 0).all(axis=0)
    truth = weights[(free < [[2], [1]]).any(axis=0)].sum() / weights.sum()
    classes = {
        name: jq.CustomerClass(need, some_law(random), arrivals=jq.Poisson(load))
        for name, need, load in zip(("left", "right", "both"), needs, loads, strict=True)
    }
    stations = {name: jq.Station(int(servers), 0) for name, servers in zip("ab", links, strict=True)}
    return Question(jq.Network(stations, classes), jq.Loss(of="both"), truth)


def priority(random):
    """One of the first class who waits does so for an exponential time."""
    servers = some_servers(random, 20)
    urgent, other = servers * random.uniform(0.15, 0.4, 2)
    time = random.uniform(8, 25) / (servers - urgent)
    lost = stats.poisson.pmf(servers, urgent + other) / stats.poisson.cdf(servers, urgent + other)
    delayed = lost / (1 - (urgent + other) / servers * (1 - lost))
    classes = {
        "urgent": jq.CustomerClass("desk", jq.Exponential(1), arrivals=jq.Poisson(urgent)),
        "other": jq.CustomerClass("desk", jq.Exponential(1), arrivals=jq.Poisson(other), priority=1),
    }
    network = jq.Network({"desk": jq.Station(servers)}, classes)
    return Question(network, jq.WaitAbove(time, of="urgent"), delayed * math.exp(-(servers - urgent) * time))


def overflow(random):
    servers = 6 + some_servers(random, 30)
    load = servers * random.uniform(0.15, 0.6)
    residuals = random.exponential(size=int(load))
    time = random.uniform(0.3, 4)
    truth = chains.overflow(lambda _: np.array([load]), np.zeros((1, 1)), [1.0], servers, residuals, time)
    return Question(jq.Queue(jq.Poisson(load), jq.Exponential(1), servers, 0), jq.OverflowBy(time, residuals), truth)


KINDS = (erlang_loss, general_gaps, overload, one_server, two_speeds, peaks, schedule, tandem, loss_network, priority)
KINDS += (overflow,)


def rare_question(seed):
    """The kinds come in turn."""
    random = np.random.default_rng([5, seed])
    while True:
        question = KINDS[seed % len(KINDS)](random)
        if RAREST < question.truth < COMMONEST:
            return question
