"""The entry point: results go to standard output, the rest to standard error, and bad input gives no traceback."""

import re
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

_RASTER_FLAGS = {
    "band": "--raster NAME=PATH:BAND",
    "variable": "--raster NAME=PATH:VARIABLE",
    "crs": "--raster-crs NAME=CRS",
    "nodata": "--raster-nodata NAME=VALUE",
    "scale": "--raster-scale NAME=NUMBER",
}
_RENAMED = {"rasters": "raster", "layers": "layer", "times": "time"}
_RASTER = re.compile(r"gn\.Raster\(path, (\w+)=\)")
_CONSTANT = re.compile(r"rasters=\{'([^']*)': number\}")
_ARGUMENT = re.compile(r"(?<![\w'\"`(.+-])([a-z_]+)=(True\b)?(?!=)")
_QUOTED = re.compile(r"(?<=\s)('[^']*~[^']*')")  # a formula is the user's own text
_COMMANDS = [_demo.demo, _fit_commands.fit, _fit_commands.cv, *_saved_commands.COMMANDS]
_FLAGS = {flag for command in _COMMANDS for option in command.params for flag in option.opts}


def for_shell(message: str, flags: set[str]) -> str:
    """Rewrite a message's arguments as those of these ``flags``, such as ``--crs``."""

    def flag(match: re.Match[str]) -> str:
        name = match[1]
        word = "--" + _RENAMED.get(name, name).replace("_", "-")
        following = match.string[match.end() : match.end() + 1]
        return (
            match[0]
            if word not in flags
            else word + (" " if not match[2] and following not in ("", " ", ".", ",", ")") else "")
        )

    message = _RASTER.sub(lambda match: _RASTER_FLAGS.get(match[1], match[0]), message)
    message = _CONSTANT.sub(r"--raster \1=NUMBER", message).replace("varying=[]", "--constant-intercept")
    message = message.replace("auto=False", "--no-auto")
    parts = _QUOTED.split(message)
    return "".join(part if k % 2 else _ARGUMENT.sub(flag, part) for k, part in enumerate(parts))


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
