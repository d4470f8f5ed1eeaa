"""The reference for the command: a page for each subcommand, from the declarations behind its `--help`."""

import inspect
import re
from typing import Any

import typer
from site_pages import generate, toctree
from sphinx.application import Sphinx

from jaxqueue.cli.app import app as command_line
from jaxqueue.cli.flags import GROUPS


def _commands() -> dict[str, Any]:
    return typer.main.get_command(command_line).commands


def _as_markdown(text: str) -> str:
    """Plain text, with its flags as code."""
    escaped = re.sub(r"([*_|<>$\[\]\\])", r"\\\1", text)
    return re.sub(r"(?<![\w-])(--[a-z][a-z-]*)", r"`\1`", escaped)


def _page(name: str, command: Any) -> str:
    context = typer.Context(command, info_name=f"jaxqueue {name}")
    usage = " ".join(["jaxqueue", name, *command.collect_usage_pieces(context)])
    parts = [f"# jaxqueue {name}", f"```text\n{usage}\n```", _as_markdown(inspect.cleandoc(command.help))]
    if command.epilog:
        parts += ["## Examples", f"```sh\n{inspect.cleandoc(command.epilog)}\n```"]
    groups: dict[str, list[str]] = {heading: [] for heading in ("Arguments", *GROUPS)}
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            flag = record[0].replace("|", r"\|")
            group = "Arguments" if parameter.param_type_name == "argument" else parameter.rich_help_panel
            groups[group].append(f"| `{flag}` | {_as_markdown(record[1])} |")
    for group, rows in groups.items():
        if rows:
            parts += [f"## {group}", "\n".join(["| Given as | Meaning |", "|---|---|", *rows])]
    return "\n\n".join(parts) + "\n"


def _generate(app: Sphinx) -> None:
    for name, command in _commands().items():
        generate(f"command-{name}.md", _page(name, command))


def _link_commands(app: Sphinx, name: str, source: list[str]) -> None:
    """Each command in the table of the written page leads to its flags."""
    if name != "reference/command":
        return
    for command in _commands():
        source[0] = source[0].replace(f"\n| `{command}` |", f"\n| [`{command}`](../generated/command-{command}.md) |")
    source[0] += toctree([f"/generated/command-{command}" for command in _commands()])


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _generate)
    app.connect("source-read", _link_commands, priority=600)
