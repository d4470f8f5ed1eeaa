"""The constants that the papers leave to their reader."""

import dataclasses

from ...model import checks

MOST_HORIZONS = 4096
"""A replication carries its density under every horizon, so its cost grows with their number."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cycles:
    """`method="cycles"` with some of its constants set. Each one left as None is chosen for the model.

    Symbols and numbers are those of Blanchet and Lam, "Rare-Event Simulation for Many-Server Queues" (2014). For
    `Slotted` arrivals only `band` and `horizons` apply.

    Args:
        check_every: Delta, the time between checks for a return to the band.
        band: C* of (9), the band's half-width in units of sqrt(servers) xi(y).
        eta: of (11).
        gamma: of (10), a rate.
        band_floor: C1 of section 6, the least value of xi(y).
        first_horizon: T of (23), at which the path is not tilted.
        horizon_step: delta of (23).
        horizon_scale: the horizon is k or more steps on with chance (1 + k / scale)^-2. In (23) it is 1.
        horizons: how many there are. The chance of any later one goes to the first.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Cycles(band=3, horizons=32).horizons
        32
    """

    check_every: float | None = None
    band: float | None = None
    eta: float | None = None
    gamma: float | None = None
    band_floor: float | None = None
    first_horizon: float | None = None
    horizon_step: float | None = None
    horizon_scale: float | None = None
    horizons: int | None = None

    def __post_init__(self) -> None:
        for name, value in self.given.items():
            if name == "horizons":
                value = checks.whole("Cycles horizons", value, at_least=2, at_most=MOST_HORIZONS)
            elif name in ("eta", "gamma", "band_floor", "first_horizon"):
                value = checks.number(f"Cycles {name}", value, at_least=0)
            else:
                value = checks.number(f"Cycles {name}", value, above=0)
            object.__setattr__(self, name, value)

    @property
    def given(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if value is not None}
