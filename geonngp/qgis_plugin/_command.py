"""Running the geonngp command in its own Python, because numba, numpy and PROJ clash with those inside QGIS."""

import json
import os
import queue
import re
import shutil
import subprocess
import threading
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingException, QgsSettings

SETTING = "GEONNGP_PYTHON"
_REMEDY = (
    "In Settings > Options > Processing > Providers > geonngp, choose the Python in which geonngp is installed; "
    "or run `geonngp qgis-plugin` again and install the new zip."
)
_DROPPED = ("PYTHONHOME", "PYTHONPATH", "PROJ_", "GDAL_")
_BAR = re.compile(r"^(choosing|warming up|sampling|extending|classes|stacking|mapping|summing):\s*(?:(\d+)%)?")
_GRACE_SECONDS = 5
_WAYS = {
    r"--(raster-)?crs\b": "set the layer's CRS under Properties > Source.",
    r"--raster-nodata": "add the value under the layer's Properties > Transparency.",
    r"PATH:BAND": "extract the band with the tool Rearrange bands, and use that layer.",
    r"PATH:VARIABLE": "add that variable as a layer of its own.",
    r"--decimal|--encoding|--x\b": "add the file again with Add Delimited Text Layer, which asks for that.",
    r"--raster[ .,](?!NAME=PATH:)": "choose it among the rasters, with the covariate's name as its layer's name.",
    r"--like|--resolution": "set Pixel size in metres.",
    r"--at\b": "fill in Depths or dates.",
    r"--constant-intercept": "run Automatic map, which falls back to a simpler model by itself.",
    r"--auto\b": "run Automatic map.",
    r"write C\(": "choose the field under Fields of classes.",
    r"--family": "choose it under Family, in Fit and map.",
    r"--project-to 'sphere'": "tick Measure distances on the sphere, in Fit and map.",
    r"--raster-scale": "convert the raster with the Raster calculator.",
    r"drop the column, or give the raster another name": "rename the raster's layer.",
    r"or yeojohnson\(": "choose Yeo-Johnson as the transform, in Fit and map.",
}


def interpreter() -> str:
    path = QgsSettings().value(f"Processing/Configuration/{SETTING}", "")
    path = path or json.loads(Path(__file__).with_name("interpreter.json").read_text())
    if not os.path.isfile(path):
        raise QgsProcessingException(f"The Python interpreter {path} does not exist. {_REMEDY}")
    return path


def clean_environment(environment: Mapping[str, str]) -> dict[str, str]:
    kept = {name: value for name, value in environment.items() if not name.upper().startswith(_DROPPED)}
    return kept | {"PYTHONIOENCODING": "utf-8", "PYTHONSAFEPATH": "1"}


def run(arguments: Sequence[str], feedback: Any, span: tuple[float, float]) -> str:
    """Run the command and return its output.

    Progress moves through ``span``, in percent. Cancelling is an exception.
    """
    command = [interpreter(), "-m", "geonngp", *arguments]
    tag, outputs = uuid.uuid4().hex[:8], [Path(a.removeprefix("--out=")) for a in arguments if a.startswith("--out=")]
    new = [path for path in outputs if not path.exists()]
    feedback.pushCommandInfo(subprocess.list2cmdline(command))
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=clean_environment(os.environ) | {"GEONNGP_DRAFT_TAG": tag},
            encoding="utf-8",
            errors="replace",
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise QgsProcessingException(f"{command[0]} cannot be started: {error}. {_REMEDY}") from error
    with process:
        output, errors = _follow(process, feedback, span)
    if process.returncode:
        _remove_drafts(outputs, new, tag)
    if feedback.isCanceled():
        raise QgsProcessingException("Cancelled.")
    if process.returncode:
        if any("No module named" in line for line in errors):
            raise QgsProcessingException(f"geonngp is not installed in {command[0]}. {_REMEDY}")
        raise QgsProcessingException(
            _for_qgis("\n".join(errors[-20:])) or f"geonngp ended with status {process.returncode}."
        )
    feedback.setProgress(span[1])
    return output


def _remove_drafts(outputs: list[Path], new: list[Path], tag: str) -> None:
    """Remove unfinished outputs, since on Windows a process that is ended cannot do this itself."""
    for output in outputs:
        for draft in [*output.glob(f".geonngp-{tag}*"), *output.parent.glob(f".geonngp-{tag}*")]:
            shutil.rmtree(draft, ignore_errors=True)
    for folder in new:
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


def _for_qgis(message: str) -> str:
    """Follow a remedy that names a flag by what to do in QGIS."""
    return " ".join(
        [message, *(f"In QGIS: {way}" for flags, way in _WAYS.items() if re.search(flags, message))]
    ).strip()


def _follow(process: Any, feedback: Any, span: tuple[float, float]) -> tuple[str, list[str]]:
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    output: list[str] = []
    readers = [
        threading.Thread(target=lambda: output.append(process.stdout.read())),
        threading.Thread(target=lambda: any(lines.put(line.strip()) for line in process.stderr)),  # type: ignore[func-returns-value]
    ]
    for reader in readers:
        reader.start()
    errors, deadline, stage = [], None, ""
    while any(reader.is_alive() for reader in readers) or not lines.empty():
        if feedback.isCanceled() and deadline is None:
            deadline = time.monotonic() + _GRACE_SECONDS
            process.terminate()
        if deadline is not None and time.monotonic() > deadline:
            process.kill()
        try:
            line = lines.get(timeout=0.1)
        except queue.Empty:
            continue
        if bar := _BAR.match(line):
            if bar[1] != stage:
                stage = bar[1]
                feedback.setProgressText(stage.capitalize())
            feedback.setProgress(span[0] + (span[1] - span[0]) * int(bar[2] or 0) / 100)
        elif line.startswith("Compiling "):
            feedback.setProgressText(stage := line)
        elif line.startswith("Warning: "):
            feedback.pushWarning(_for_qgis(line))
        elif line:
            errors.append(line)
    return "".join(output), errors
