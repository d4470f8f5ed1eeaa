"""The commands, and how they end: 0 done, 2 bad input, 3 precision not reached."""

import atexit
import gc
import shlex
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from .. import __version__
from ..logs.reading.choice import UnclearColumnsError
from ..model.checks import InputError
from .batch import batch_command
from .estimate import estimate_command
from .fit import fit_command
from .info import info_command
from .repeats import OneValueCommand
from .sample import sample_command
from .size import size_command
from .staff import staff_command
from .theory import theory_command

BAD_INPUT = 2

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command("estimate", cls=OneValueCommand)(estimate_command)
app.command("size", cls=OneValueCommand)(size_command)
app.command("fit", cls=OneValueCommand)(fit_command)
app.command("staff", cls=OneValueCommand)(staff_command)
app.command("theory", cls=OneValueCommand)(theory_command)
app.command("sample", cls=OneValueCommand)(sample_command)
app.command("batch", cls=OneValueCommand)(batch_command)
app.command("info", cls=OneValueCommand)(info_command)

# Typer exports only this one of its usage errors by name.
_UsageError: type[Exception] = next(kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "ClickException")


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """How often do all servers fill, and how long do customers wait?"""
    if version or context.invoked_subcommand is None:
        print(f"jaxqueue {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> int:
    # Python's last collection walks all that JAX has built, and takes as long as a typical estimate.
    atexit.register(gc.freeze)
    try:
        return int(app(args=arguments, prog_name="jaxqueue", standalone_mode=False) or 0)
    except UnclearColumnsError as error:
        print(f"error: {error} For example:", _to_paste(arguments, error.flags), sep="\n", file=sys.stderr)
        return BAD_INPUT
    except (InputError, _UsageError) as error:
        message = getattr(error, "format_message", error.__str__)()
        print("error:", *message.split(), file=sys.stderr)
        return BAD_INPUT


def _to_paste(arguments: Sequence[str] | None, flags: Sequence[str]) -> str:
    """The command that was given with more flags, quoted for a POSIX shell."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    end = given.index("--") if "--" in given else len(given)
    return "  " + shlex.join(["jaxqueue", *given[:end], *flags, *given[end:]])
