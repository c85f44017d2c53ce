"""Each argument is described once. One that several functions share is described here, and the rest in their own."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

SHARED = {
    "data": "A GeoDataFrame, a DataFrame, or the path of a CSV, Excel, GeoPackage, shapefile or other vector file.",
    "formula": 'As "biomass ~ ndvi + elev", or a list for several outcomes. Parts are "composition(sand, silt) ~ 1".',
    "crs": 'The CRS of points that carry none, or "planar". Longitude and latitude need none.',
    "x": "The column of x or longitude, if it is not found by its name.",
    "y": "The column of y or latitude, likewise.",
    "layer": "The layer or sheet to read, in a file that has several.",
    "encoding": "The code page of a text file or shapefile, if it is not found.",
    "decimal": 'The decimal mark, "." or ",", where it is ambiguous.',
    "points": "Points, in any form that data takes. Without a CRS, they are taken to be in that of the fitted data.",
    "reading": "crs, x, y, layer, encoding and decimal, for reading the points.",
    "rasters": (
        "Covariates by name: each a path, a list of tiles, a DataArray, a Raster or one number. After the fit, these "
        "take the place of its own."
    ),
    "layers": "The layers to give, by name, such as median, ci_width, distance and novelty.",
    "exceed": "Values t, for each of which the layer prob_above_<t> is added.",
    "quantiles": "Probabilities, for each of which a layer such as q90 is added.",
    "level": "The chance that an interval holds.",
    "scale": '"response" is in your own units, and "model" is after the transform.',
    "target": '"observation" is of a new plot, and "mean" of its expected value, without the noise.',
    "neighbors": "The sites that each prediction uses. By default 30, or the fit's if that is more.",
    "like": "A raster whose grid the map has.",
    "resolution": "The side of a pixel, in the units of the map's CRS.",
    "bounds": "(west, south, east, north), in the map's CRS.",
    "mask": 'Polygons inside which the map lies, or "hull" for the outline of the plots.',
    "times": "The periods to give, of a fit with time. By default, all. A pair in the list gives their mean.",
    "at": "The depths, dates or other values to give, of a fit with along. [(0, 5), (5, 15)] gives each one's mean.",
    "change": "(earlier, later), as (2010, 2020): give the later minus the earlier, and prob_increase.",
    "tile_size": "The side of a tile of work, in pixels. It does not change the result.",
    "threads": "By default, all cores. It does not change the result.",
    "scheduler": "A dask address, cluster or client that does the work.",
    "progress": "Whether to show progress bars. By default, only on a terminal.",
    "seed": "The same seed gives the same result.",
    "path": "The file.",
    "overwrite": "Whether to replace what exists.",
    "values": "The process's values at its reference points: (n,), or (n, q) for q surfaces.",
}
_HELD_OUT = "Held-out points. Without them, each fitted site is left out in turn."  # where points are optional
_FIGURE = "Returns\n-------\nmatplotlib.figure.Figure\n    It shows itself in a notebook, and has savefig."
_HEADING = "Parameters\n----------\n"


def own_parameters(docstring: str) -> dict[str, str]:
    """Read each name, and the indented description after it, from a Parameters section."""
    section = docstring.partition(_HEADING)[2].partition("\n\n")[0]
    return {
        name: " ".join(text.split()) for name, text in re.findall(r"^(\w+)\n((?:    .*\n?)+)", section, re.MULTILINE)
    }


def documented(function: Function) -> Function:
    """Complete the docstring's Parameters from `SHARED`, in the order of the signature, and a figure's Returns."""
    if not (text := inspect.getdoc(function)):  # Python was run with -OO
        return function
    signature = inspect.signature(function)
    if signature.return_annotation == "Figure":
        text = text.replace("Examples\n", f"{_FIGURE}\n\nExamples\n")
    optional = {name for name, each in signature.parameters.items() if each.default is None}
    known = SHARED | ({"points": _HELD_OUT} if "points" in optional else {}) | own_parameters(text)
    names = [name for name in signature.parameters if name != "self"]
    entries = "".join(f"{name}\n{textwrap.indent(textwrap.fill(known[name], 100), '    ')}\n" for name in names)
    summary = text.partition("\n\nReturns\n")[0].partition(f"\n\n{_HEADING}")[0]
    rest = text[text.index("Returns\n-------") :]
    function.__doc__ = f"{summary}\n\n{_HEADING}{entries}\n{rest}" if names else text
    return function
