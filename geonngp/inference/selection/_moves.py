"""The changes to the trend and to the surface that are tried, as edits that leave the rest of a formula as it is."""

import keyword
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import Notes
from geonngp._types import Array
from geonngp.io._points import coordinates
from geonngp.io.rasters._focal import cell_size
from geonngp.io.rasters._raster import Raster
from geonngp.model._observations import trend_residuals
from geonngp.model._options import Options
from geonngp.model.data._covariates import Covariates, Places
from geonngp.model.data._dataset import Dataset
from geonngp.model.families._family import Family
from geonngp.model.formula._spread import LOCAL
from geonngp.model.formula._syntax import focal_name, focal_parts
from geonngp.nngp._kernels import Matern

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_CELLS = (2, 8, 32)  # their sds: from a plot's own surroundings to its landscape
_MOST_RASTERS, _MOST_PIXELS = 3, 25e6  # beyond these they cost more than the other candidates together
_WIDEST = 0.1  # of the extent: a wider mean is a trend, which the surface takes up
_CURVED_VALUES, _MOST_CURVES = 10, 4  # distinct values that a curve needs; each curve adds a parameter and nine columns
_DEGREE, _CURVED = 4, 8.0  # of the polynomial that looks for a bend, and the chi-square, on 3 degrees, that shows one
# Outside the Gaussian family, each curve slows a fit by about as much as the rest takes. And there, with many rows, the
# chains are slow to learn a curve's wiggliness, while the data can carry a few bends without it.
_CURVE_COST, _FIXED_CURVES_FROM = 2.0, 3000
_SHRINK_FROM = 5  # slopes


def _outside(text: str, mark: str) -> list[int]:
    """Find where a mark stands outside all quotes and brackets."""
    depth, found = 0, []
    for k, letter in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth += {"(": 1, ")": -1}.get(letter, 0)
        if letter == mark and not depth:
            found.append(k)
    return found


def sides(formula: str) -> tuple[str, str]:
    cut = _outside(formula, "~")[0]
    return formula[:cut].strip(), formula[cut + 1 :].strip()


def written(name: str) -> str:
    plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if plain or focal_parts(name)[1] else f"`{name}`"


def _terms(formula: str) -> list[str]:
    right = sides(formula)[1]
    cuts = [-1, *_outside(right, "+"), len(right)]
    return [right[start + 1 : stop].strip() for start, stop in zip(cuts, cuts[1:])]


def _is(term: str, name: str) -> bool:
    return term.strip("`").casefold() == name.casefold()


def stands_alone(formula: str, name: str) -> bool:
    return any(_is(term, name) for term in _terms(formula))


def transformed(formula: str, transform: str) -> str:
    left, right = sides(formula)
    if _outside(left, "*") or _outside(left, "/"):  # a change of unit, which inside a transform would be undone
        left = f"I({left})"
    return f"{transform}({left}) ~ {right}" if transform else formula


def with_terms(formula: str, added: list[str], without: Sequence[str] = ()) -> str:
    """Add terms to a formula, and drop the own terms of the covariates in ``without``."""
    kept = [term for term in _terms(formula) if not any(_is(term, name) for name in without)]
    return f"{sides(formula)[0]} ~ {' + '.join(kept + added)}"


def focal_columns(table: gpd.GeoDataFrame, data: Dataset) -> dict[str, Array]:
    """Return the rasters' focal means at the table's rows. A raster that lacks a value at a fitted plot gives none."""
    design, source, found = data.design, Covariates(data.rasters, (), None, {}), dict[str, Array]()
    names = [name for name in design.spans if isinstance(data.rasters.get(name), Raster)]
    if len(names) > _MOST_RASTERS or any(focal_parts(name)[1] for name in design.covariates):
        return found
    for name in names:
        reader = source.reader(name)
        if reader.band is None or np.prod(reader.source.grid.shape, dtype=float) > _MOST_PIXELS:
            continue
        positions = reader.positions(data.points, table.crs)
        if np.isfinite(reader.sample(positions, reader.band, True)).all():
            side = cell_size(reader.source.grid, *np.median(positions, axis=0)[::-1]).max()
            terms = [
                focal_name(name, float(f"{cells * side:.2g}"))
                for cells in _CELLS
                if cells < _WIDEST * np.ptp(positions, axis=0).max()
            ]
            found |= source.values(terms, Places(coordinates(table), table.crs), Notes())
    return found


class Move(NamedTuple):
    words: str
    apply: Callable[[Options], Options]
    cost: float = 1.0  # how many times the usual gain it must bring, as it slows the fit


def _adding(words: str, terms: list[str], without: Sequence[str] = ()) -> Move:
    return Move(words, lambda options: replace(options, formula=with_terms(options.formula, terms, without)))


def _curved(data: Dataset, family: Family, names: list[str]) -> list[str]:
    """Name the covariates with which the errors of a straight trend curve most."""
    plain, sizes = data.design.plain(data.rows), {}
    residuals = trend_residuals(plain, family.rough_eta(plain) - plain.offset)
    for name in names:
        values = data.values[name]
        ranks = 2 * np.searchsorted(np.sort(values), values) / len(values) - 1
        basis = np.linalg.qr(
            np.column_stack([np.ones(len(values)), values - values.mean(), np.vander(ranks, _DEGREE + 1)[:, :-2]])
        )[0]
        sizes[name] = np.sum((residuals @ basis[:, 2:]) ** 2) / residuals.var()
    return [name for name in sorted(names, key=sizes.__getitem__, reverse=True)[:_MOST_CURVES] if sizes[name] > _CURVED]


def trend_moves(
    options: Options, data: Dataset, family: Family, rows: int, focals: list[str], given: Collection[str]
) -> Iterator[Move]:
    """Yield the changes to the trend that are worth trying.

    ``data`` is a sample of the ``rows``. ``focals`` are the means around each place that rasters can give.
    """
    design, formula = data.design, data.design.formulas[0]
    names = [name for name in formula.covariates if name not in formula.optional]
    dotted = {name for term in formula.special if term.label == "." for name in formula.inputs_of(term)}
    straight = [
        name
        for name in names
        if (name in dotted or stands_alone(options.formula, name))
        and name not in [*design.classes, *design.varying_terms]
        and len(np.unique(data.values[name])) >= _CURVED_VALUES
    ]
    if bent := _curved(data, family, straight):
        shape = "s({})" if family.gaussian or rows < _FIXED_CURVES_FROM else "cr({}, df=4)"
        curves = _adding(f"a curve in {', '.join(bent)}", [shape.format(written(name)) for name in bent], bent)
        yield curves if family.gaussian else curves._replace(cost=_CURVE_COST * len(bent))
    if len(names) > 1 and not formula.forest_count:
        inputs = [
            f"C({written(name)})" if name in formula.declared_classes else written(name)
            for name in names
            if name not in dotted
        ]
        yield _adding("a forest of the covariates", [f"forest({', '.join(['.', *inputs] if dotted else inputs)})"])
    if focals:
        yield _adding("the rasters' means around each place", focals)
    if len(formula.names) > _SHRINK_FROM and "shrink" not in given and not design.shrink:
        yield Move("shrinking the slopes", lambda each: replace(each, shrink=True))
    if names and family.gaussian and "trend" not in given:
        yield Move("fitting the trend before the surface", lambda each: replace(each, trend="first"))


def surface_moves(options: Options, given: Collection[str]) -> Iterator[Move]:
    moves = {
        "anisotropic": Move("a range that depends on the direction", lambda each: replace(each, anisotropic=True)),
        "kernel": Move("a smoother surface (Matérn)", lambda each: replace(each, kernel=Matern(1.0))),
        "scales": Move("a short and a long range", lambda each: replace(each, scales=2)),
        "spread": Move("an uncertainty that changes from place to place", lambda each: replace(each, spread=LOCAL)),
    }
    given = given if options.likelihood.gaussian else {*given, "spread"}
    yield from (move for name, move in moves.items() if name not in given and len(options.varying))
