"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import signal
import sys
from collections.abc import Sequence
from contextvars import copy_context
from typing import Annotated, Any, NoReturn

import typer

from fgnav import __version__
from fgnav.cli import (
    _appearance,
    _calibrate,
    _compile,
    _inspect,
    _live,
    _localize,
    _mission,
    _plan,
    _run,
    _scenarios,
)
from fgnav.cli._common import on_interrupt, typed_arguments
from fgnav.cli._view import with_view_value
from fgnav.core.garbage import defer_collections
from fgnav.errors import FgnavError, InputError

__all__ = ["main"]

_app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_app.command()(_run.demo)
_app.command()(_inspect.inspect)
_app.command()(_run.run)
_app.command()(_localize.localize)
_app.command()(_calibrate.calibrate)
_app.command()(_plan.plan)
_app.add_typer(_appearance.app, name="appearance")
_app.command()(_run.fuse)
_app.command()(_live.live)
_app.command()(_mission.mission)
_app.command()(_scenarios.simulate)
_app.command()(_scenarios.bench)
_app.command("compile")(_compile.compile_all)


@_app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Robot navigation on GTSAM factor graphs.

    Exit codes: 0 done, 2 bad input, 3 valid input that has no answer, 130 interrupted.
    """
    if version or context.invoked_subcommand is None:
        print(f"fgnav {__version__}" if version else context.get_help())
        raise typer.Exit
    if "--help" not in typed_arguments.get(()):
        context.with_resource(_compile.showing_compilation())


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit with its code. A known error is one line, not a traceback.

    Args:
        arguments: Those after `fgnav`; by default the process's own.

    Raises:
        SystemExit: Always. The code is 0 when done, 2 for bad input, 3 for valid input that has no
            answer, and 130 when interrupted.
    """
    if arguments is None:
        defer_collections()
    try:
        code = copy_context().run(_command, arguments)
    except FgnavError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 3)
    except (typer.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)
    except Exception as error:
        # Typer's usage errors have no public base class in all its versions.
        if not hasattr(error, "format_message"):
            raise
        _fail(error.format_message(), 2)
    sys.exit(code or 0)


def _command(arguments: Sequence[str] | None) -> Any:
    """The readers' notes go into the results, and SIGTERM acts as Ctrl-C does."""
    from fgnav.io.internal import collected_notes

    typed_arguments.set(sys.argv[1:] if arguments is None else arguments)
    with collected_notes(), on_interrupt(signal.default_int_handler):
        words = with_view_value(typed_arguments.get())
        return _app(args=words, prog_name="fgnav", standalone_mode=False)


def _fail(message: str, code: int) -> NoReturn:
    one_line = message.replace("\n", " ")
    print(f"fgnav: {one_line}", file=sys.stderr)
    sys.exit(code)
