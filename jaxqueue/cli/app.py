"""The program: it reads the flags, imports only what the command needs, and ends with its status."""

import atexit
import functools
import gc
import importlib
import os
import shlex
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from .. import __version__
from ..engine import background
from .command import Command, taking
from .commands import COMMANDS
from .flags import CommandFlags
from .output import BAD_INPUT, print_any_text

# Typer exports only this one of its usage errors by name.
_UsageError: type[Exception] = next(kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "ClickException")

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback(invoke_without_command=True, epilog="jaxqueue COMMAND --help gives a command's flags and an example.")
def _top(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """How often do all servers fill, and how long do customers wait?"""
    if version or context.invoked_subcommand is None:
        print(f"jaxqueue {__version__}" if version else context.get_help())
        raise typer.Exit


def _run(name: str, flags: CommandFlags) -> None:
    from .early import check

    print_any_text()
    check(flags)
    # Importing JAX makes a million objects and no garbage. Looking through them takes a fifth of that time.
    is_first = gc.isenabled() and "jax" not in sys.modules
    if is_first:
        gc.disable()
    try:
        module = importlib.import_module(f"{__package__}.{name}")
    finally:
        if is_first:
            gc.freeze()
            gc.enable()
    module.run(flags)


def _add_commands() -> None:
    for name, kind in COMMANDS.items():
        summary = " ".join(str(kind.__doc__).split("\n\n")[0].split())
        function = taking(kind, functools.partial(_run, name))
        app.command(name, cls=Command, short_help=summary, epilog="\n".join(kind.examples))(function)


_add_commands()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its status. With no `arguments` it is this process's own, which is then to end."""
    status = _status(arguments)
    if arguments is None:
        atexit.register(_leave, status)
    return status


def _status(arguments: Sequence[str] | None) -> int:
    try:
        return int(app(args=arguments, prog_name="jaxqueue", standalone_mode=False) or 0)
    except (ValueError, _UsageError) as error:
        if not isinstance(error, _UsageError | importlib.import_module("jaxqueue.model.checks").InputError):
            raise
        # An error about a log's columns has a table of them, and a guess at the flags that would name them.
        if (flags := getattr(error, "flags", None)) is not None:
            print(f"error: {error} For example:", _to_paste(arguments, flags), sep="\n", file=sys.stderr)
        else:
            print("error:", *getattr(error, "format_message", error.__str__)().split(), file=sys.stderr)
        return BAD_INPUT


def _to_paste(arguments: Sequence[str] | None, flags: Sequence[str]) -> str:
    """The command that was given with more flags, quoted for a POSIX shell."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    end = given.index("--") if "--" in given else len(given)
    return "  " + shlex.join(["jaxqueue", *given[:end], *flags, *given[end:]])


def _leave(status: int) -> None:
    """End without waiting for chunks that were given up. Every file of ours is closed by now."""
    # Python's last collection walks all that JAX has built, and takes as long as a typical estimate.
    gc.freeze()
    if background.is_busy():
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        except (OSError, AttributeError):
            status = status or 1
        os._exit(status)
