"""A formula applied to data, and what it learns from the fitted rows."""

import ast
import copy
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._resources import require_memory
from geonngp._types import Array
from geonngp.model.formula._classes import is_new, level_codes, levels_of
from geonngp.model.formula._expression import DomainError, Expression, Values, elementwise_functions
from geonngp.model.formula._splitting import split_terms
from geonngp.model.formula._syntax import COMPOSITION, MAX_COLUMNS, aliases_in
from geonngp.model.formula._terms import Columns, LearningTarget, Learnt, Term, group_numbers, listed_groups
from geonngp.model.transforms._fixed import BOUNDED, LEARNT, Transform

BACK_TRANSFORMS = ("sqrt", "log", "log2", "log10", "log1p", "logit", BOUNDED, *LEARNT)
_LINEAR_CALLS = ("I", "abs", "minimum", "maximum")  # whose results are in the units of their arguments
INTERCEPT = "Intercept"
_LEFT_SIDE = re.compile(r"^(?:`[^`]*`|[^~`])*~")


def to_json(value: Any) -> Any:
    """Encode in JSON's types, with the keys of dicts and the arrays marked so that `from_json` gives them back."""
    if isinstance(value, Mapping):
        return {"pairs": [[key, to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return (
            np.array(value["array"], float) if "array" in value else {k: from_json(item) for k, item in value["pairs"]}
        )
    return [from_json(item) for item in value] if isinstance(value, list) else value


@dataclass
class Formula(Expression):
    """As an `Expression`, its response. The other fields are learnt by `learn`, and are saved with a fit."""

    levels: dict[str, list[str]] = field(default_factory=dict)  # by alias
    state: dict[str, Any] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    everything: list[str] = field(default_factory=list)  # that a dot may stand for
    learnt: list[Learnt] = field(default_factory=list)  # by each of the `special` terms, whose columns come last

    rescales: bool = True  # not in fits of formats 1 and 3, whose log2(y), log10(y) and logit(y / 100) were not undone

    def _parse(self) -> ast.expr:
        left, right = self._parser.sides()
        response = self._parser.response(left)
        if not self._parser.variables:
            raise self._parser.fault("has no column on the left of ~. Put the response there.")
        self.special, right = split_terms(self._parser, right)
        self._terms, self._outline = self._parser.terms(right)
        return response

    @property
    def transform(self) -> str:
        name = getattr(getattr(self._tree, "func", None), "id", None)
        return name if name in BACK_TRANSFORMS and (self.rescales or name not in ("log2", "log10")) else "identity"

    def _mapped(self) -> tuple[ast.expr, float, float]:
        """Return what predictions are of, and the shift and the scale that it gets under the transform."""
        if self.transform == "identity":
            return self._tree, 0.0, 1.0
        inner = self._tree.args[0]  # type: ignore[attr-defined]
        if self.transform == BOUNDED:
            low, high = (each.value for each in self._tree.args[1:])  # type: ignore[attr-defined]
            return inner, 0.0 - low, 1 / (high - low)
        if self.rescales and self.transform != "yeojohnson" and (line := _as_line(inner)):
            return line[0], line[2] / line[1], 1.0 if self.transform == "boxcox" else line[1]  # Box-Cox has no unit
        return *_without_constants(inner), 1.0

    @property
    def is_plain(self) -> bool:
        """Tell whether it has a bare response, and no curve, group or forest."""
        curves = re.search(r"\b(poly|bs|cr|cc)\(", self._terms)
        return self.transform == "identity" and not curves and all(term.label == "." for term in self.special)

    def mentions(self, column: str) -> bool:
        """Tell whether it names this column, in any case. It need not have been bound to a table."""
        return any(each.name.casefold() == column.casefold() for each in self._parser.variables)

    @property
    def is_of_a_column(self) -> bool:
        return isinstance(self._mapped()[0], ast.Name)

    def _written_in(self, function: str) -> list[str]:
        match self._tree:
            case ast.Call(ast.Name(id=name), arguments) if name == function:
                return [self._parser.readable(ast.unparse(each)) for each in arguments]
        return []

    @property
    def parts(self) -> list[str]:
        """Return the columns in composition(), as they are written."""
        return self._written_in(COMPOSITION)

    @property
    def response_is_classes(self) -> bool:
        return bool(self._written_in("C"))

    @property
    def response_column(self) -> str | None:
        """Return the one column that the response is of, as it is written."""
        return [*self._written_in("C"), self.outcome if self.is_of_a_column else None][0]

    def with_left(self, left: str) -> str:
        """Return the text with another response."""
        return f"{left} ~{_LEFT_SIDE.sub('', self.text, count=1)}"

    def with_response(self, left: str) -> "Formula":
        """Return a learnt formula of another column, with the same terms. Its own response must be of one column."""
        own = Formula(self.with_left(left))._parser.variables[0].name
        return replace(self, text=self.with_left(left), columns=self.columns | {own: own})

    @property
    def adds_up(self) -> bool:
        """Tell whether predictions are of an amount, and not of a transform of one that cannot be undone."""
        nodes, alone = list(ast.walk(self._mapped()[0])), len(set(self.inputs)) == 1
        if any(isinstance(node, ast.Compare) for node in nodes):
            return True
        for node in nodes:
            match node:
                case ast.Call(ast.Name(id=name)) if name not in _LINEAR_CALLS and aliases_in(ast.unparse(node)):
                    return False
                case ast.BinOp(_, ast.Pow(), _) if alone and aliases_in(ast.unparse(node)):
                    return False
                case ast.BinOp(_, ast.Div(), right) if alone and aliases_in(ast.unparse(right)):
                    return False
        return True

    def in_units(self, values: Values, count: int, strict: bool = False) -> Array:
        """Evaluate the response before its transform."""
        return self._computed(self._mapped()[0], values, count, strict)

    @property
    def response_transform(self) -> Transform:
        return Transform(self.transform, *self._mapped()[1:])

    @property
    def outcome(self) -> str:
        return self._parser.readable(ast.unparse(self._mapped()[0]))

    @property
    def response_text(self) -> str:
        return self._parser.readable(ast.unparse(self._tree))

    def unit_note(self) -> str:
        """Say what predictions are of, if a part of the response's transform cannot be undone."""
        if self.adds_up:
            inside = self.transform != "identity" and isinstance(self._mapped()[0], ast.BinOp)
            return f"Predictions, maps and totals are of {self.outcome}." * inside
        return (
            f"Predictions and maps are of {self.outcome}, which cannot be undone, so there are no totals. For those, "
            "write a transform that is undone, such as log(), sqrt() or boxcox(), or compute the amount as a column."
        )

    @property
    def computed_on(self) -> set[str]:
        """Return the covariates that some term needs as numbers."""
        arguments = [
            tree
            for term in self.special
            for tree in term.arguments
            if not (isinstance(tree, ast.Name) and term.takes_classes)
        ]
        return {*self._named([*self._parser.calls, *arguments]), *(n for term in self.special for n in self._dot(term))}

    @property
    def covariates(self) -> list[str]:
        own = (name for term in self.special for name in self.inputs_of(term))
        return list(dict.fromkeys([*self._used(self._terms).values(), *own]))

    @property
    def forest_count(self) -> int:
        """Count the last columns, which are learnt from the response."""
        return sum(term.needs_response for term in self.special)

    @property
    def optional(self) -> set[str]:
        """Return the covariates without which it can still predict."""
        needed = [name for term in self.special if not term.optional for name in self.inputs_of(term)]
        return set(self.covariates) - {*needed, *self._used(self._terms).values()}

    @property
    def class_levels(self) -> dict[str, list[str]]:
        groups = {
            self.inputs_of(term)[0]: own["levels"] for term, own in zip(self.special, self.learnt) if "levels" in own
        }
        return {self._used(alias)[alias]: levels for alias, levels in self.levels.items()} | groups

    def _named(self, trees: list[ast.expr]) -> list[str]:
        return [name for tree in trees for name in self._used(ast.unparse(tree)).values()]

    def _dot(self, term: Term) -> list[str]:
        """List what a dot stands for. Alone, it leaves out what other terms have. In a forest it does not."""
        taken = set(self._named(term.without + term.arguments))
        if not term.needs_response:
            others = [tree for each in self.special if not each.needs_response for tree in each.arguments]
            taken |= {*self._used(self._terms).values(), *self._named(others)}
        return [name for name in self.everything if term.everything and name not in taken]

    def inputs_of(self, term: Term) -> list[str]:
        return self._named(term.arguments) + self._dot(term)

    def _arguments(self, term: Term, values: Values, count: int, strict: bool) -> Columns:
        columns = {name: values[name] for name in self._dot(term)}
        for tree in term.arguments:
            label, (name, *_) = self._parser.readable(ast.unparse(tree)), self._named([tree]) or [""]
            if not isinstance(tree, ast.Name):
                columns[label] = self._computed(tree, values, count, strict)
            elif name in values:
                columns[label] = values[name].astype(object) if name in self.declared_classes else values[name]
        return columns

    def learn_special(self, values: Values, count: int, learning: LearningTarget | None) -> Array:
        """Return the columns of the special terms that need the response, or without a ``learning`` of the others."""
        parts = [np.empty((count, 0))]
        for term in (term for term in self.special if term.needs_response == (learning is not None)):
            columns = self._arguments(term, values, count, strict=True)
            if bad := [
                ~np.isfinite(each) for each in columns.values() if each.dtype != object and not np.isfinite(each).all()
            ]:
                raise DomainError(term.label.partition("(")[0], bad[0])
            matrix, state = term.learn(columns, learning)
            parts.append(matrix)
            self.learnt.append(state)
            self.names += state["names"]
        return np.hstack(parts)

    def relearn(self, values: Values, train: Array, learning: LearningTarget) -> Array:
        """Return the last columns, those that need the response, at all rows, as the ``train`` rows alone would give
        them.
        """
        found = []
        for term in (term for term in self.special if term.needs_response):
            columns, matrix = self._arguments(term, values, len(train), False), np.empty((len(train), 1))
            matrix[train], state = term.learn({name: each[train] for name, each in columns.items()}, learning)
            matrix[~train] = term.design({name: each[~train] for name, each in columns.items()}, state, (~train).sum())
            found.append(np.nan_to_num(matrix))  # a class that was not seen gets the average
        return np.hstack(found)

    def forest_errors(self, values: Values, count: int) -> list[Array]:
        """Return the `Term.errors` of each of the last columns."""
        return [
            term.errors(self._arguments(term, values, count, False), state)
            for term, state in zip(self.special, self.learnt)
            if term.needs_response
        ]

    def groups(self, values: Values, count: int) -> Array:
        """Return each row's groups, as `Observations` holds them."""
        found, start = [np.empty((count, 0), int)], 0
        for term, state in zip(self.special, self.learnt):
            if listed_groups(state):
                found.append(start + group_numbers(self._arguments(term, values, count, False), state, count)[:, None])
                start += listed_groups(state)
        return np.hstack(found)

    def special_columns(self) -> Iterator[tuple[Term, Array]]:
        start = len(self.state["columns"])
        for term, state in zip(self.special, self.learnt):
            yield term, np.arange(start, start := start + len(state["names"]))

    @property
    def declared_classes(self) -> set[str]:
        return {self.columns[variable.name] for variable in self._parser.variables if variable.classes}

    def terms_of(self, column: str) -> list[str]:
        """Return the fitted terms that are made from this column alone."""
        return [
            name for name, raw in zip(self.names, self.state["columns"]) if set(self._used(raw).values()) == {column}
        ]

    def learn(self, values: Values, count: int) -> Array:
        """Return the design matrix of the fitted rows, none of which has a missing value."""
        self._parser.require_periods()
        for alias, column in self._used(self._terms).items():
            if values[column].dtype == object or self._parser.variables[int(alias[2:-1])].classes:
                found = pd.unique(values[column])
                if len(found) > MAX_COLUMNS:
                    raise InputError(
                        f"The column {column!r} has {len(found):,} classes, and the limit is {MAX_COLUMNS}. "
                        "Merge some, or leave it out if it is an identifier."
                    )
                self.levels[alias] = levels_of(found)
                if len(self.levels[alias]) < 2:
                    raise InputError(
                        f"The column {column!r} is constant: it has one class. Leave it out of the formula."
                    )
        most = max(MAX_COLUMNS, 2 * len(self._used(self._terms)))  # it may list any number of covariates
        too_wide = self._parser.fault(f"expands to over {most} columns. Use fewer terms, classes or interactions.")
        contrasts = {alias: len(levels) - 1 for alias, levels in self.levels.items()}
        width = self._parser.width(self._outline, lambda alias: contrasts.get(alias, 1))
        if width > 2 * most:
            raise too_wide
        require_memory(40.0 * count * width, "The formula's design matrix", "Use fewer terms or classes.")
        self.state = {"transforms": {}}
        matrix = self._materialise(self._frame(values, count), strict=True)
        if matrix.shape[1] > most:
            raise too_wide
        self.state = {
            "transforms": to_json(matrix.model_spec.transform_state),
            "columns": self._column_names(matrix),
        }
        self.names = [self._parser.readable(name) for name in self.state["columns"]]
        self.learnt = []
        own = np.asarray(matrix, float)
        return np.hstack([own, self.learn_special(values, count, None)]) if self.special else own

    def design(self, values: Values, count: int) -> Array:
        """Return the rows of X at new places, with NaN where a value is missing. A new class gets the classes' mean."""
        for alias, levels in self.levels.items():
            name = self._used(alias)[alias]
            if (new := is_new(values[name], levels)).any():
                found, few = np.empty((count, len(self.names))), {key: each[new] for key, each in values.items()}
                found[~new] = self.design({key: each[~new] for key, each in values.items()}, int((~new).sum()))
                found[new] = sum(self.design(self.in_class(few, name, level), int(new.sum())) for level in levels)
                found[new] /= len(levels)
                return found
        frame = self._frame(values, count)
        known = frame.notna().all(axis=1).to_numpy() & np.isfinite(frame.select_dtypes("number")).all(axis=1).to_numpy()
        design = np.full((count, len(self.names)), np.nan)
        if known.any():
            matrix = self._materialise(frame[known].reset_index(drop=True), strict=False)
            if self._column_names(matrix) != self.state["columns"] or len(matrix.model_spec.transform_state) != len(
                self._learnt
            ):
                raise InputError("The formula no longer gives the terms that were fitted. Fit the model again.")
            design[known, : matrix.shape[1]] = matrix
        for (term, own), state in zip(self.special_columns(), self.learnt):
            design[:, own] = term.design(self._arguments(term, values, count, strict=False), state, count)
        return design

    @staticmethod
    def in_class(values: Values, name: str, level: str) -> Values:
        """Put every row into one class, which stays a number if the column is of numbers."""
        like = values[name]
        numeric = like.dtype != object and level.lstrip("-").replace(".", "", 1).isdecimal()
        return {**values, name: np.full(len(like), float(level)) if numeric else np.full(len(like), level, object)}

    def _column_names(self, matrix: Any) -> list[str]:
        return [self._parser.with_repeats(name) for name in matrix.model_spec.column_names]

    def _frame(self, values: Values, count: int) -> pd.DataFrame:
        columns = {
            alias: pd.Categorical.from_codes(level_codes(values[column], self.levels[alias]), self.levels[alias])
            if alias in self.levels
            else values[column]
            for alias, column in self._used(self._terms).items()
        }
        return pd.DataFrame(columns, index=range(count))

    @cached_property
    def _learnt(self) -> dict[str, Any]:
        return from_json(self.state["transforms"])

    def _materialise(self, frame: pd.DataFrame, strict: bool) -> Any:
        from formulaic import ModelSpec

        kept: dict[int, Array] = {}

        def keep(key: int, values: Array) -> Array:
            kept[key] = values
            return values

        context = elementwise_functions(strict) | {"_keep": keep, "_kept": kept.get}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore") if strict else nullcontext():
                state = {} if strict else copy.deepcopy(self._learnt)
                spec = ModelSpec(
                    formula=self._parser.without_repeats(self._terms),
                    transform_state=state,
                    na_action="ignore",
                    output="numpy",
                )
                return spec.get_model_matrix(frame, context=context)
        except Exception as error:  # formulaic wraps whatever a term raises
            if isinstance(error.__cause__, DomainError):
                raise error.__cause__ from None
            reason = self._parser.readable(str(error).split("\n")[0])[:300]
            raise self._parser.fault(f"cannot be computed: {reason} Check its terms against the columns.") from error


def _without_identity(node: ast.expr) -> ast.expr:
    match node:
        case ast.Call(ast.Name(id="I"), [inner]) | ast.UnaryOp(ast.UAdd(), inner):
            return _without_identity(inner)
    return node


def _without_constants(node: ast.expr) -> tuple[ast.expr, float]:
    """Split an expression as the rest of it, plus a constant."""
    match _without_identity(node):
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right) if not aliases_in(ast.unparse(right)):
            rest, shift = _without_constants(left)
            return rest, shift + _constant(right) * (1 if isinstance(sign, ast.Add) else -1)
        case ast.BinOp(left, ast.Add(), right) if not aliases_in(ast.unparse(left)):
            rest, shift = _without_constants(right)
            return rest, shift + _constant(left)
    return node, 0.0


def _as_line(node: ast.expr) -> tuple[ast.expr, float, float] | None:
    """Write an expression as a column, times a positive constant, plus another."""
    match node:
        case ast.Name():
            return node, 1.0, 0.0
        case ast.BinOp(left, ast.Add() | ast.Mult() as sign, right) if not aliases_in(ast.unparse(left)):
            return _as_line(ast.BinOp(right, sign, left)) if aliases_in(ast.unparse(right)) else None
        case ast.BinOp(left, sign, right) if not aliases_in(ast.unparse(right)) and (line := _as_line(left)):
            (column, slope, level), value = line, _constant(right)
            if isinstance(sign, ast.Add | ast.Sub):
                return column, slope, level + (value if isinstance(sign, ast.Add) else -value)
            if isinstance(sign, ast.Mult | ast.Div) and 0 < value < np.inf:
                factor = value if isinstance(sign, ast.Mult) else 1 / value
                return column, slope * factor, level * factor
    return None


def _constant(node: ast.expr) -> float:
    return float(Expression(ast.unparse(node)).evaluate({}, 1)[0])


def parse_formulas(formula: Any) -> list[Formula]:
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    if not texts:
        raise InputError("There is no formula. Give one, as 'biomass ~ ndvi'.")
    return [Formula(text) for text in texts]
