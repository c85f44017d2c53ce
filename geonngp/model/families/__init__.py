"""Private: likelihoods. A family is one class, which is known by its name once it is imported."""

from geonngp.model.families import _gaussian  # isort: skip  (first in the list that users are shown)
from geonngp.model.families import _beta, _classes, _counts, _gamma, _hurdle, _student_t, _tweedie
from geonngp.model.families._family import FAMILIES, Family

_MODULES = _beta, _classes, _counts, _gamma, _gaussian, _hurdle, _student_t, _tweedie
__all__ = ["FAMILIES", "Family"]
