"""Arithmetic on columns."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.model.formula._syntax import ELEMENTWISE, Parser, aliases_in, focal_name, focal_parts

Values = Mapping[str, Array]  # by column: floats, or for classes text with None where it is missing


class DomainError(Exception):
    """A function met values on which it is not defined."""

    def __init__(self, function: str, rows: Array) -> None:
        self.function, self.rows = function, rows


def elementwise_functions(strict: bool) -> dict[str, Callable[..., Array]]:
    def wrap(name: str) -> Callable[..., Array]:
        def function(*args: Any) -> Array:
            arrays = [np.asarray(arg, float) for arg in args]
            result = arrays[0] if name == "I" else getattr(special if name == "logit" else np, name)(*arrays)
            if strict and result.ndim == 1 and not np.isfinite(result).all():
                raise DomainError(name, ~np.isfinite(result))
            return result

        return function

    return {name: wrap(name) for name in ELEMENTWISE}


@dataclass
class Expression:
    """Arithmetic on columns. ``columns`` maps each name as written to the column or raster that it means."""

    text: str
    columns: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise InputError(f"A formula or an expression must be text, not {type(self.text).__name__}: 'y ~ a + b'.")
        self._parser = Parser(self.text)
        self._tree = self._parse()

    def _parse(self) -> ast.expr:
        return self._parser.expression(self._parser.tokens())

    def bind(self, find: Callable[[str], str]) -> None:
        for variable in self._parser.variables:
            name, metres = focal_parts(variable.name)
            self.columns[variable.name] = focal_name(find(name), metres) if metres else find(name)

    def _used(self, text: str) -> dict[str, str]:
        """Return each alias in a text, and its column."""
        return {f"_v{k}_": self.columns[self._parser.variables[k].name] for k in aliases_in(text)}

    @property
    def inputs(self) -> list[str]:
        return list(self._used(ast.unparse(self._tree)).values())

    @property
    def compared_with_text(self) -> set[str]:
        tests = [node for node in ast.walk(self._tree) if isinstance(node, ast.Compare)]
        texts = [node.left for node in tests if isinstance(getattr(node.comparators[0], "value", None), str)]
        return {column for node in texts for column in self._used(ast.unparse(node)).values()}

    def evaluate(self, values: Values, count: int, strict: bool = False) -> Array:
        """Evaluate it at each row.

        With ``strict``, a value outside a function's domain is a `DomainError`, and otherwise it gives NaN.
        """
        return self._computed(self._tree, values, count, strict)

    def _computed(self, tree: ast.expr, values: Values, count: int, strict: bool) -> Array:
        code = ast.unparse(tree)
        names = {alias: values[column] for alias, column in self._used(code).items()}
        try:
            with np.errstate(all="ignore"):
                result = eval(
                    code, {"__builtins__": {}}, elementwise_functions(strict) | names
                )  # the parser has checked it
                return np.broadcast_to(np.asarray(result, float), count).copy()
        except (ArithmeticError, TypeError, ValueError) as error:
            raise self._parser.fault(
                f"cannot be computed: {error}. Check that it does arithmetic on numbers."
            ) from error


def parse_extras(columns: list[str], **given: Any) -> dict[str, Expression]:
    """Parse a column's bare name, an expression, or a number."""
    extras = {}
    for name, value in given.items():
        if not isinstance(value, str | int | float | None):
            raise InputError(f"{name}= takes a column's name, an expression or a number. Add these values as a column.")
        if value is not None:
            extras[name] = Expression(f"`{value}`" if value in columns else str(value))
    return extras
