"""(1 | group): an effect of each group, from one normal whose variance is a parameter.

One more column stands for any new group. No fitted row has it, so its coefficient is a draw from that normal.
"""

import numpy as np

from geonngp._errors import InputError
from geonngp._resources import require_memory
from geonngp._types import Array
from geonngp.design._classes import level_codes, levels_of
from geonngp.design.terms._term import Columns, Learnt, Lesson, Term

MAX_GROUPS = 500  # each is a dense column of X, and so of every solve


class Group(Term):
    first_penalised, optional = 0, True

    def learn(self, columns: Columns, lesson: Lesson | None) -> tuple[Array, Learnt]:
        levels = levels_of(*columns.values())
        if len(levels) < 2:
            raise InputError(
                f"(1 | {self.label}) needs at least two groups, and the fitted rows have one. Leave it out."
            )
        if len(levels) > MAX_GROUPS:
            raise InputError(
                f"(1 | {self.label}) has {len(levels):,} groups, and the limit is {MAX_GROUPS}. Merge some. Groups "
                "that are small places can be left out: the surface takes up much of their effect."
            )
        count = len(*columns.values())
        require_memory(40.0 * count * len(levels), f"(1 | {self.label})", "Merge some groups.")
        state = {"names": [*(f"{self.label}[{level}]" for level in levels), f"{self.label}[]"], "levels": levels}
        return self.design(columns, state, count), state

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        matrix = np.zeros((count, len(state["names"])))
        matrix[np.arange(count), level_codes(next(iter(columns.values())), state["levels"]) if columns else -1] = 1
        return matrix
