"""`jaxqueue fit`."""

import dataclasses
import json

from ..logs.fitting.fit import fit
from ..plot import fit as draw_fit
from . import picture
from .cache import use_private_cache
from .commands import FitFlags
from .logs import log_from
from .output import FORMAT_VERSION, warn
from .question import term


def run(flags: FitFlags) -> None:
    picture.check_plot(flags.plot)
    service = term("--service", flags.service)
    # Someone who names only the start asks for the arrivals alone.
    wants_service = service is None and not flags.log.start
    described = dataclasses.replace(flags.log, log=flags.file or flags.log.log)
    log = log_from(described, needs_arrivals=True, needs_service=False, wants_service=wants_service)
    use_private_cache()
    cycle = flags.cycle and flags.cycle.lower()
    result = fit(log, service=service, cycle=cycle, servers=flags.servers or None, seed=flags.seed)
    if flags.as_json:
        print(json.dumps({"format_version": FORMAT_VERSION, **result.to_dict()}, allow_nan=False))
    else:
        print(result)
    warn(result.warnings)
    if flags.plot:
        with picture.picture(flags.plot, 2, 2) as axes:
            draw_fit(result, axes=axes)
