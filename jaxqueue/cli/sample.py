"""`jaxqueue sample`."""

import json
import sys

from ..methods.perfect import sample_stationary
from .cache import use_private_cache
from .commands import SampleFlags
from .output import FORMAT_VERSION, warn
from .question import question_from
from .report import log_lines


def run(flags: SampleFlags) -> None:
    question = question_from(flags)
    use_private_cache()
    result = sample_stationary(question.queue, flags.draws, seed=flags.seed)
    if flags.as_json:
        record = {"format_version": FORMAT_VERSION, "seed": flags.seed, **vars(result)}
        json.dump(
            record, sys.stdout, allow_nan=False, default=lambda array: list(array) if array.ndim > 1 else array.tolist()
        )
        print()
    else:
        print(*log_lines(question), result, sep="\n")
    warn(question.log.warnings if question.log else ())
