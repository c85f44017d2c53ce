"""The changes to the trend and to the surface that are tried."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from geonngp.design._dataset import Dataset
from geonngp.design._spread import LOCAL
from geonngp.fitting._recipe import Recipe, with_settings
from geonngp.model._data import trend_residuals
from geonngp.model.observations._family import FAMILIES, Family
from geonngp.process._kernels import Matern
from geonngp.selection._rewriting import stands_alone, with_terms, written

_CURVED_VALUES, _MOST_CURVES = 10, 4  # distinct values that a curve needs; each curve adds a parameter and nine columns
_DEGREE, _BENT = 4, 8.0  # of the polynomial that looks for a bend, and the chi-square, on 3 degrees, that shows one
# Outside the Gaussian family, each curve slows a fit by about as much as the rest takes. And there, with many rows, the
# chains are slow to learn a curve's wiggliness, while the data can carry a few bends without it.
_CURVE_COST, _FIXED_CURVES_FROM = 2.0, 3000
_SHRINK_FROM = 5  # slopes


class Move(NamedTuple):
    words: str
    apply: Callable[[Recipe], Recipe]
    cost: float = 1.0  # how many times the usual gain it must bring, as it slows the fit


def _adding(words: str, terms: list[str], without: Sequence[str] = ()) -> Move:
    return Move(words, lambda recipe: recipe._replace(formula=with_terms(recipe.formula, terms, without)))


def _bent(data: Dataset, family: Family, names: list[str]) -> list[str]:
    """Those with which the errors of a straight trend bend most."""
    plain, sizes = data.design.plain(data.rows), {}
    residuals = trend_residuals(plain, family.rough_eta(plain) - plain.offset)
    for name in names:
        values = data.values[name]
        ranks = 2 * np.searchsorted(np.sort(values), values) / len(values) - 1
        basis = np.linalg.qr(
            np.column_stack([np.ones(len(values)), values - values.mean(), np.vander(ranks, _DEGREE + 1)[:, :-2]])
        )[0]
        sizes[name] = np.sum((residuals @ basis[:, 2:]) ** 2) / residuals.var()
    return [name for name in sorted(names, key=sizes.__getitem__, reverse=True)[:_MOST_CURVES] if sizes[name] > _BENT]


def trend_moves(
    recipe: Recipe, data: Dataset, family: Family, rows: int, focals: list[str], given: Collection[str]
) -> Iterator[Move]:
    """``data`` is a sample of the ``rows``. ``focals`` are the means around each place that rasters can give."""
    design, formula = data.design, data.design.formulas[0]
    names = [name for name in formula.covariates if name not in formula.optional]
    dotted = {name for term in formula.special if term.label == "." for name in formula.inputs_of(term)}
    straight = [
        name
        for name in names
        if (name in dotted or stands_alone(recipe.formula, name))
        and name not in [*design.classes, *design.varying_terms]
        and len(np.unique(data.values[name])) >= _CURVED_VALUES
    ]
    if bent := _bent(data, family, straight):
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
        yield Move("shrinking the slopes", lambda each: with_settings(each, shrink=True))
    if names and family.gaussian and "trend" not in given:
        yield Move("fitting the trend before the surface", lambda each: with_settings(each, trend="first"))


def surface_moves(recipe: Recipe, given: Collection[str]) -> Iterator[Move]:
    moves = {
        "anisotropic": Move(
            "a range that depends on the direction", lambda each: with_settings(each, anisotropic=True)
        ),
        "kernel": Move("a smoother surface (Matérn)", lambda each: each._replace(kernel=Matern(1.0))),
        "scales": Move("a short and a long range", lambda each: with_settings(each, scales=2)),
        "spread": Move("an uncertainty that changes from place to place", lambda each: each._replace(spread=LOCAL)),
    }
    given = given if FAMILIES[recipe.settings.family].gaussian else {*given, "spread"}
    yield from (move for name, move in moves.items() if name not in given and len(recipe.varying))
