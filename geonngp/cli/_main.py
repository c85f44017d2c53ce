"""The entry point: results to standard output, the rest to standard error, and no traceback for bad input."""

import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import click

from geonngp._errors import ConvergenceError, ConvergenceWarning, DataWarning, InputError
from geonngp._version import __version__
from geonngp.cli import _demo, _fit_commands, _saved_commands
from geonngp.cli._wording import for_shell

_COMMANDS = [_demo.demo, _fit_commands.fit, _fit_commands.cv, *_saved_commands.COMMANDS]
_FLAGS = {flag for command in _COMMANDS for option in command.params for flag in option.opts}


@click.group(commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="geonngp")
def command_line() -> None:
    """Bayesian maps from large point data. Try `geonngp demo` first."""


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {for_shell(str(message), _FLAGS)}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a cancelled job cleans up as after Ctrl-C
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console may lack the letters of a column's name
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = _show_warning
        try:
            command_line.main(arguments, "geonngp", standalone_mode=False)
            status = 0
        except click.ClickException as error:
            error.show()
            status = error.exit_code
        except (InputError, ConvergenceError) as error:
            click.echo(f"Error: {for_shell(str(error), _FLAGS)}", err=True)
            status = 2
        except MemoryError:
            click.echo(
                "Error: The machine ran out of memory. Close other programs, or use fewer points or pixels.", err=True
            )
            status = 2
        except click.Abort:
            click.echo("Interrupted.", err=True)
            status = 130
    sys.exit(status)
