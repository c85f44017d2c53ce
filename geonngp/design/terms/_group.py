"""(1 | group): an effect of each group, from one normal whose variance is a parameter.

One more group stands for any new one. No fitted row is in it, so its effect is a draw from that normal.
"""

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.design._classes import level_codes, levels_of
from geonngp.design.terms._term import Columns, Learnt, Lesson, Term

# A few groups are columns of X, and are integrated out, as their variance is too unsure to be sampled beside them.
_FEW = 24


class Group(Term):
    first_penalised, optional, takes_classes = 0, True, True

    def learn(self, columns: Columns, lesson: Lesson | None) -> tuple[Array, Learnt]:
        levels = levels_of(*columns.values())
        if len(levels) < 2:
            raise InputError(
                f"(1 | {self.label}) needs at least two groups, and the fitted rows have one. Leave it out."
            )
        names = [*(f"{self.label}[{level}]" for level in levels), f"{self.label}[]"] if len(levels) <= _FEW else []
        state = {"names": names, "levels": levels}
        return self.design(columns, state, len(*columns.values())), state

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        return (group_numbers(columns, state, count)[:, None] == np.arange(len(state["names"]))).astype(float)


def group_numbers(columns: Columns, state: Learnt, count: int) -> Array:
    codes = level_codes(next(iter(columns.values())), state["levels"]) if columns else np.full(count, -1)
    return np.where(codes < 0, len(state["levels"]), codes)


def listed_groups(state: Learnt) -> int:
    """How many effects a term has that are not columns."""
    return len(state["levels"]) + 1 if "levels" in state and not state["names"] else 0
