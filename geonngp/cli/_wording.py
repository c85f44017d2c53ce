"""The library's messages name Python's arguments. In a shell, the remedy is a flag."""

import re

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


def for_shell(message: str, flags: set[str]) -> str:
    """``flags`` are those that exist, such as ``--crs``."""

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
