"""spread=: the columns h for which the surfaces and the noise are exp(h'γ) times as wide."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.model.formula._expression import Values
from geonngp.model.formula._formula import INTERCEPT, Formula
from geonngp.model.formula._terms import Columns, LearningTarget, Learnt
from geonngp.model.formula._trees import grow, predict_trees

LOCAL = "local"
_LEAF = 20  # rows: a spread needs more of them than a mean does
_GOLDEN = (1 + np.sqrt(5)) / 2
_DIRECTIONS = {  # six, evenly spread: in the plane, and through the corners of an icosahedron
    2: [[np.cos(angle), np.sin(angle)] for angle in np.radians(np.arange(0, 180, 30))],
    3: [np.roll([0, sign, _GOLDEN], turn).tolist() for sign in (1, -1) for turn in range(3)],
}
_LEAST_SIZE = 0.02  # of the mean, in a region where all values are alike


@dataclass
class Spread:
    """Of a ``formula``'s terms, or without one of a forest of the ``local`` covariates and of place."""

    formula: Formula | None
    local: list[str] = field(default_factory=list)
    state: Learnt = field(default_factory=dict)

    @property
    def covariates(self) -> list[str]:
        return self.formula.covariates if self.formula else self.local

    @property
    def names(self) -> list[str]:
        return [name for name in self.formula.names if name != INTERCEPT] if self.formula else [LOCAL]

    def _with_place(self, values: Values, points: Array) -> Columns:
        along = {f" along {k}": points @ direction for k, direction in enumerate(_DIRECTIONS[points.shape[1]])}
        return {name: values[name] for name in self.local} | along

    def learn_local(self, values: Values, points: Array, sizes: LearningTarget) -> Array:
        """Learn a local spread from the ``sizes`` of the rows' innovations."""
        found, self.state = grow(self._with_place(values, points), sizes, _LEAF)
        self.state["least"] = _LEAST_SIZE * float(sizes.target.mean())
        return self.centered(np.log(found + self.state["least"])[:, None])

    def centered(self, fitted: Array) -> Array:
        """Learn the middle and the limits of the fitted rows' columns."""
        self.state |= {
            "center": fitted.mean(axis=0).tolist(),
            "span": [fitted.min(axis=0).tolist(), fitted.max(axis=0).tolist()],
        }
        return fitted - self.state["center"]

    def design(self, values: Values, points: Array) -> Array:
        """Return the spread's columns, held within what was fitted, since they go into an exponent."""
        if self.formula:
            found = self.formula.design(values, len(points))[:, np.array(self.formula.names) != INTERCEPT]
        else:
            found = np.log(predict_trees(self._with_place(values, points), self.state) + self.state["least"])[:, None]
        return np.clip(found, *self.state["span"]) - self.state["center"]


def parse_spread(text: Any) -> Spread | None:
    if text is None or text == LOCAL:
        return text and Spread(None)
    if isinstance(text, str) and text.strip().startswith("~"):
        formula = Formula(f"{SPREAD_SIDE} {text.strip()}")
        if not formula.special:
            return Spread(formula)
    raise InputError(f"spread={text!r} cannot be used. Give 'local', or plain terms after a ~, as '~ elev + C(soil)'.")


SPREAD_SIDE = "_spread"
