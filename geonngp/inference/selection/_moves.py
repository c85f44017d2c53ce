"""The changes to the trend and to the surface that are tried, as edits that leave the rest of a formula as it is."""

import keyword
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geonngp.model._observations import trend_residuals
from geonngp.model._options import Options
from geonngp.model.data._dataset import Dataset
from geonngp.model.families._family import Family
from geonngp.model.formula._spread import LOCAL
from geonngp.model.formula._syntax import focal_parts
from geonngp.nngp._kernels import Matern

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_CURVED_VALUES, _MOST_CURVES = 10, 4  # distinct values that a curve needs; each curve adds a parameter and nine columns
_DEGREE, _CURVED = 4, 8.0  # of the polynomial that looks for a bend, and the chi-square, on 3 degrees, that shows one
# Outside the Gaussian family, each curve slows a fit by about as much as the rest takes. And there, with many rows, the
# chains are slow to learn a curve's wiggliness, while the data can carry a few bends without it.
_CURVE_COST, _FIXED_CURVES_FROM = 2.0, 3000
# The stack's forests learn a curve that is worth less than this many times the usual gain, so 3%. And one whose gain is
# within two standard errors makes the stack no better on average.
_FORESTS_GAIN, _FORESTS_ERRORS = 10.0, 2.0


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
    call = transform.format(left) if "{}" in transform else f"{transform}({left})"
    return f"{call} ~ {right}" if transform else formula


def with_terms(formula: str, added: list[str], without: Sequence[str] = ()) -> str:
    """Add terms to a formula, and drop the own terms of the covariates in ``without``."""
    kept = [term for term in _terms(formula) if not any(_is(term, name) for name in without)]
    return f"{sides(formula)[0]} ~ {' + '.join(kept + added)}"


class Move(NamedTuple):
    words: str
    apply: Callable[[Options], Options]
    cost: float = 1.0  # how many times the usual gain it must bring, as it slows the fit
    errors: float = 0.0  # the least standard errors of that gain, if more than usual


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


def trend_moves(options: Options, data: Dataset, family: Family, rows: int, stack: bool) -> Iterator[Move]:
    """Yield the changes to the trend that are worth trying. ``data`` is a sample of the ``rows``."""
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
    if curved := _curved(data, family, straight):
        shape = "s({})" if family.gaussian or rows < _FIXED_CURVES_FROM else "cr({}, df=4)"
        curves = _adding(f"a curve in {', '.join(curved)}", [shape.format(written(name)) for name in curved], curved)
        cost = max(1 if family.gaussian else _CURVE_COST * len(curved), _FORESTS_GAIN * stack)
        yield curves._replace(cost=cost, errors=_FORESTS_ERRORS * stack)
    if not stack and len(names) > 1 and not formula.forest_count:
        inputs = [
            f"C({written(name)})" if name in formula.declared_classes else written(name)
            for name in names
            if name not in dotted
        ]
        yield _adding("a forest of the covariates", [f"forest({', '.join(['.', *inputs] if dotted else inputs)})"])


def surface_moves(options: Options, given: Collection[str]) -> Iterator[Move]:
    moves = {
        "anisotropic": Move("a range that depends on the direction", lambda each: replace(each, anisotropic=True)),
        "kernel": Move("a smoother surface (Matérn)", lambda each: replace(each, kernel=Matern(1.0))),
        "scales": Move("a short and a long range", lambda each: replace(each, scales=2)),
        "spread": Move("an uncertainty that changes from place to place", lambda each: replace(each, spread=LOCAL)),
    }
    given = given if options.likelihood.gaussian else {*given, "spread"}
    yield from (move for name, move in moves.items() if name not in given and len(options.varying))
