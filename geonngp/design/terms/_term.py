"""What such a term provides."""

import ast
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng

Learnt = dict[str, Any]  # what a term has learnt, with the "names" of its columns. It is saved with the fit.
Columns = dict[str, Array]  # its arguments by name: floats, or for classes objects


TREES = 300


class Lesson(NamedTuple):
    """What a term may learn from the response."""

    target: Array
    places: Array  # rows at one place have one number, and are left out together
    rng: Rng
    trees: int = TREES


@dataclass
class Term:
    label: str
    arguments: list[ast.expr]
    everything: bool = False  # it has a dot among its arguments
    without: list[ast.expr] = field(default_factory=list)  # what is taken out of the dot

    first_penalised: ClassVar[int | None] = None  # its columns from this one on share a variance that is a parameter
    shrinkable: ClassVar[bool] = False
    takes_classes: ClassVar[bool] = False
    needs_response: ClassVar[bool] = False
    optional: ClassVar[bool] = False  # it can be predicted without its arguments

    def learn(self, columns: Columns, lesson: Lesson | None) -> tuple[Array, Learnt]:
        """Its columns of X at the fitted rows, none of which has a missing value."""
        raise NotImplementedError

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        """NaN where a value is missing."""
        raise NotImplementedError

    def is_sound(self, state: Learnt) -> bool:
        """Whether a state from a file is safe to use."""
        return True


class Everything(Term):
    """The dot: a slope for each column."""

    shrinkable = True

    def learn(self, columns: Columns, lesson: Lesson | None) -> tuple[Array, Learnt]:
        if not columns:
            raise InputError(
                "The . in the formula stands for nothing: no other numeric column or raster is left. Drop it."
            )
        return np.column_stack(list(columns.values())), {"names": list(columns)}

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        return np.column_stack([columns[name] for name in state["names"]])
