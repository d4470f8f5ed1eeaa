"""The two networks that every contender runs. Each measures the mean total wait of a customer from outside."""

import math

import numpy as np

import jaxqueue as jq

SERVERS = 100
CLASS_SHARES = np.array([0.2, 0.3, 0.5])
"""Of the arrivals, whose rate is the number of servers. Services are log-normal, with mean and sd 1."""
SIGMA = math.sqrt(math.log(2))
MU = -(SIGMA**2) / 2
PATIENCES = np.array([0.5, 1.0, 2.0])
"""Exponential means."""

RATE = 4.0
"""Into the first of five stations, whose services are that log-normal times these means."""
MEANS = np.array([0.5, 1.0, 2.0, 1.5, 0.25])
STATION_SERVERS = np.array([3, 6, 8, 6, 2])
ROUTES = np.array(
    [
        [0.0, 1.0, 0.0, 0.0, 0.0],
        [0.0, 0.0, 0.6, 0.4, 0.0],
        [0.0, 0.0, 0.0, 0.3, 0.7],
        [0.0, 0.1, 0.0, 0.0, 0.9],
        [0.15, 0.0, 0.0, 0.0, 0.0],
    ]
)


def priorities(servers: int = SERVERS) -> jq.Network:
    classes = {
        f"c{rank}": jq.CustomerClass(
            "agents",
            jq.LogNormal(mean=1, sd=1),
            arrivals=jq.Poisson(servers * share),
            patience=jq.Exponential(patience),
            priority=rank,
        )
        for rank, (share, patience) in enumerate(zip(CLASS_SHARES, PATIENCES, strict=True))
    }
    return jq.Network({"agents": jq.Station(servers)}, classes)


def feedback() -> jq.Network:
    classes = {
        f"c{at}": jq.CustomerClass(
            f"s{at}",
            jq.LogNormal(mean=mean, sd=mean),
            arrivals=None if at else jq.Poisson(RATE),
            then={f"c{to}": chance for to, chance in enumerate(ROUTES[at]) if chance},
        )
        for at, mean in enumerate(MEANS)
    }
    return jq.Network({f"s{at}": jq.Station(servers) for at, servers in enumerate(STATION_SERVERS)}, classes)
