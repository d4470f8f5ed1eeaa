"""How a class of flags is shown to Typer, and what our commands do that Typer's do not."""

import copy
import dataclasses
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any

import typer.core

from .flags import GROUPS, CommandFlags

_RUN_EACH = "keep one, or run the command for each"
_REMEDIES = {
    "--hours": "join them with a comma, as in 9-12,13-17",
    "--weekdays": "join them with a comma, as in Sat,Sun",
    "--duration": "for their sum write A+B",
}
_FLAG_AND_VALUE = re.compile(r" (?=--)")


def taking(kind: type[CommandFlags], run: Callable[[Any], None]) -> Callable[..., None]:
    """A function with a parameter for each flag, as Typer wants. It gathers them into a `kind` for `run`."""

    def function(**values: Any) -> None:
        run(_gathered(kind, values))

    parameters = [each for each in _parameters(kind) if each.name not in kind.left_out]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = {each.name: each.annotation for each in parameters}
    function.__doc__ = kind.__doc__
    return function


def _parameters(kind: Any) -> Iterator[inspect.Parameter]:
    for each in inspect.signature(kind).parameters.values():
        yield from _parameters(each.annotation) if _is_group(each.annotation) else [each]


def _gathered(kind: Any, values: dict[str, Any]) -> Any:
    given = {}
    for field in dataclasses.fields(kind):
        if _is_group(field.type):
            given[field.name] = _gathered(field.type, values)
        elif field.name in values:
            given[field.name] = values[field.name]
    return kind(**given)


def _is_group(annotation: Any) -> bool:
    return isinstance(annotation, type) and dataclasses.is_dataclass(annotation)


class Command(typer.core.TyperCommand):
    """Its help has the flags in groups, and ends with the examples that are the lines of its `epilog`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Arguments", *GROUPS)}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                # Only --help itself has no group.
                group = getattr(parameter, "rich_help_panel", None) or GROUPS[-1]
                sections["Arguments" if is_argument else group].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        examples = (self.epilog or "").splitlines()
        with formatter.section("Examples" if len(examples) > 1 else "Example"):
            for example in examples:
                formatter.write(_continued(example, formatter.width))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a flag that takes one value and is given two, where Typer would use the last in silence."""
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
                from ..model.checks import InputError, shown

                raise InputError(
                    f"{option.opts[0]} is given more than once ({' and '.join(map(shown, distinct[:4]))}), but "
                    f"{self.name} takes one value for it; {_REMEDIES.get(option.opts[0], _RUN_EACH)}"
                )
        return super().parse_args(ctx, args)


def _continued(example: str, width: int) -> str:
    """An indented shell command, broken before a flag where it would pass `width`, so that it can be pasted."""
    first, *rest = _FLAG_AND_VALUE.split(example)
    lines = [f"  {first}"]
    for words in rest:
        if len(f"{lines[-1]} {words} \\") > width:
            lines.append("   ")
        lines[-1] += f" {words}"
    return " \\\n".join(lines) + "\n"


def _takes_one_value(parameter: Any) -> bool:
    return isinstance(parameter, typer.core.TyperOption) and not (parameter.multiple or parameter.is_flag)
