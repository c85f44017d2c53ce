"""What a map's colours and lengths mean."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from geonngp._types import Array
from geonngp.fitting._fitted import Model
from geonngp.gis._crs import as_crs
from geonngp.gis._focal import cell_size
from geonngp.gis._grid import Grid
from geonngp.kriging._summary import PRESENT
from geonngp.prediction._query import DISTANCE, NOVELTY, build_query
from geonngp.process._search import unique_rows

_MOST_PLOTS = 4000
_WORDS = {"median": "median", "mean": "mean", "sd": "standard deviation", "lower": "lower end of the interval"}
_WORDS |= {"upper": "upper end of the interval", "ci_width": "width of the interval"}


class Legend(NamedTuple):
    ramp: str
    text: str  # with the unit


def legend_of(model: Model, name: str, scale: str) -> Legend:
    design, metres = model.design, "in metres" if model.projection.crs else "in the coordinates' unit"
    own = {DISTANCE: f"distance to the nearest plot, {metres}", NOVELTY: "novelty: above 1 is unlike any plot"}
    own |= {"spread": "times the usual spread", PRESENT: "chance of presence"}
    layer = (build_query(model).layers | build_query(model, [DISTANCE, NOVELTY]).layers).get(name)
    if layer is None:
        return (
            Legend("probability", "chance")
            if "prob_above_" in name
            else Legend("value", "quantile, in the outcome's unit")
        )
    if name in own or layer.ramp == "probability":
        return Legend(layer.ramp, own.get(name, "chance"))
    formula, family = design.formulas[layer.outcome], model.spec.families[layer.outcome]
    inner = formula.response_text if family.additive or family.part_names else f"{family.link.name}({formula.outcome})"
    inner = "logit(presence)" if layer.part == 0 else inner
    if layer.surface is None:
        chance = family.name == "binomial" and scale == "response"
        unit = "as a chance" if chance else f"in units of {formula.outcome if scale == 'response' else inner}"
    else:
        unit = f"in units of {inner}" if layer.level else f"{inner} per unit of {design.varying_terms[layer.surface]}"
    return Legend(layer.ramp, f"{_WORDS[str(layer.statistic)]}, {unit}")


def grid_of(maps: xr.Dataset | xr.DataArray) -> Grid:
    return Grid(
        (maps.sizes["y"], maps.sizes["x"]), maps.rio.transform(), as_crs(maps.rio.crs and maps.rio.crs.to_wkt())
    )


def plot_cells(model: Model, grid: Grid) -> Array:
    """The fractional column and row of the plots on a map, or of a sample of them."""
    places = unique_rows(model.observed_places)[0]
    places = places[np.random.default_rng(0).permutation(len(places))[:_MOST_PLOTS]]
    cells = grid.positions(model.projection.backward(places, grid.crs))
    return cells[((cells >= 0) & (cells <= grid.shape[::-1])).all(axis=1)]


def pixel_length(grid: Grid) -> float:
    """From one column to the next, in the middle of the map. In metres, unless it is planar."""
    return float(cell_size(grid, grid.shape[0] / 2, grid.shape[1] / 2)[1])


def scale_bar(grid: Grid) -> tuple[float, str]:
    """A round length of up to a quarter of the map's width: in pixels, and in words."""
    most = pixel_length(grid) * grid.shape[1] / 4
    power = 10 ** np.floor(np.log10(most))
    length = max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9)) * power
    words = f"{length:g}" if grid.crs is None else f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
    return length / pixel_length(grid), words + (" at the middle" if grid.crs and grid.crs.is_geographic else "")
