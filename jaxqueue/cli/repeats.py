"""A flag that takes one value is refused if it is given two, where Typer would use the last in silence."""

import copy
from typing import Any

import typer.core

from ..model.checks import InputError, shown


class OneValueCommand(typer.core.TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # A copy of the command, in which every flag may be repeated, finds all the values.
        lenient = copy.copy(self)
        lenient.params = [copy.copy(each) for each in self.params]
        single = [each for each in lenient.params if _takes_one_value(each)]
        for option in single:
            option.multiple = True
        given, _, _ = lenient.make_parser(ctx).parse_args(list(args))
        for option in single:
            values = given.get(str(option.name))
            if isinstance(values, list) and len(distinct := list(dict.fromkeys(values))) > 1:
                raise InputError(
                    f"{option.opts[0]} is given more than once ({' and '.join(map(shown, distinct[:4]))}), but "
                    f"{self.name} takes one value for it; {_REMEDIES.get(option.opts[0], _RUN_EACH)}"
                )
        return super().parse_args(ctx, args)


_RUN_EACH = "keep one, or run the command for each"
_REMEDIES = {
    "--hours": "join them with a comma, as in 9-12,13-17",
    "--weekdays": "join them with a comma, as in Sat,Sun",
    "--duration": "for their sum write A+B",
}


def _takes_one_value(parameter: Any) -> bool:
    return isinstance(parameter, typer.core.TyperOption) and not (parameter.multiple or parameter.is_flag)
