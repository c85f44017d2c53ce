"""The report's map, in which a reader can zoom, switch layers and read a pixel. Its script is viewer.js."""

import base64
import hashlib
import json
from html import escape
from importlib import resources
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps

from geonngp._types import Array
from geonngp.evaluate.report._map_figures import grid_of, pixel_length, plot_cells
from geonngp.io._styles import CLASSES, RAMPS, Palette, color_limits
from geonngp.predict._predictor import Predictor

SCRIPT = resources.files(__package__).joinpath("viewer.js").read_text(encoding="utf-8")
POLICY = f"script-src 'sha256-{base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()}'"  # no other runs
STYLE = """
#viewer { max-width: 52rem } #viewer canvas { display: block; width: 100% }
#map { border: 1px solid #d5dae0; cursor: crosshair; touch-action: pan-y } #ramp { height: 14px; margin-top: .5rem }
#viewer .row { display: flex; flex-wrap: wrap; gap: .5rem; align-items: center; margin: .4rem 0 }
#viewer select, #viewer button { font: inherit; padding: .25rem .6rem; max-width: 100% }
#ends { display: flex; justify-content: space-between; font-size: .9rem } #value { min-height: 1.5em; margin: .3rem 0 }
#ends.classes { justify-content: start; flex-wrap: wrap; gap: .2rem 1rem; margin-top: .5rem }
#ends.classes span { border-left: 1rem solid; padding-left: .3rem } #viewer canvas[hidden] { display: none }
@media screen { #viewer:not([hidden]) ~ .still { display: none } } @media print { #viewer { display: none } }
"""
_PARTS = """
<div class="row"><select id="layer" aria-label="Layer"></select>
<button id="in" aria-label="Zoom in">+</button><button id="out" aria-label="Zoom out">−</button>
<label><input type="checkbox" id="plots" checked> Plots</label></div>
<canvas id="map"></canvas><canvas id="ramp" width="256" height="1"></canvas>
<div id="ends"></div><small id="legend"></small>
<p id="value">Point at the map, or tap it, to read a value. Drag to move it.</p>
"""
_STEPS = 65_534  # between a layer's least and greatest value. The next number is a pixel without one.


def _packed(values: Array) -> str:
    return base64.b64encode(np.ascontiguousarray(values).tobytes()).decode()


def _layer(predictor: Predictor, maps: xr.Dataset, name: str) -> dict[str, Any]:
    values, ramp, text = (
        maps[name].to_numpy().astype(float).ravel(),
        maps[name].attrs["ramp"],
        maps[name].attrs["long_name"],
    )
    if ramp == CLASSES:
        palette = Palette(predictor.data.design.labels, predictor.data.design.ordered)
        numbers = np.nan_to_num(palette.positions(values), nan=_STEPS + 1).astype("<u2")
        return {
            "name": name,
            "legend": text,
            "classes": palette.names,
            "colors": _packed(palette.colors),
            "codes": _packed(numbers),
        }
    known = np.isfinite(values)
    unit = float(np.median(np.abs(values[known]))) / 100 or 1.0
    bent = np.arcsinh(values[known] / unit)  # so that small values keep their digits beside a few huge ones
    codes, step = np.full(len(values), _STEPS + 1, "<u2"), np.ptp(bent) / _STEPS or 1.0
    codes[known] = np.round((bent - bent.min()) / step)
    colors = _packed(colormaps[RAMPS[ramp]](np.linspace(0, 1, 256), bytes=True))
    coding = {"codes": _packed(codes), "least": bent.min(), "step": step, "unit": unit}
    return {"name": name, "legend": text, "limits": color_limits(values, ramp), "colors": colors} | coding


def viewer(predictor: Predictor, maps: xr.Dataset, plots: bool = False) -> str:
    """Return the viewer's HTML. ``maps`` has one period, or one value along an axis."""
    grid = grid_of(maps)
    data = {
        "shape": grid.shape,
        "transform": grid.transform[:6],
        "pixel": pixel_length(grid),
        "metric": grid.crs is not None,
        "degrees": bool(grid.crs and grid.crs.is_geographic),
        "plots": plot_cells(predictor.data, grid).round(2).tolist() if plots else [],
        "layers": [_layer(predictor, maps, str(name)) for name in maps.data_vars],
    }
    where = "".join(
        f"<p>At {escape(str(axis))} {escape(str(maps[axis].to_numpy()[0]).removesuffix('T00:00:00'))}.</p>"
        for axis in set(maps.dims) - {"x", "y"}
    )
    return (
        f'{where}<div id="viewer" hidden data-map="{escape(json.dumps(data))}">{_PARTS}</div><script>{SCRIPT}</script>'
    )
