"""Private: observation models. A family is one class, which is known by its name once it is imported."""

from geonngp.model.observations import _gaussian  # isort: skip  (first in the list that users are shown)
from geonngp.model.observations import (
    _beta,
    _binomial,
    _gamma,
    _hurdle,
    _negative_binomial,
    _poisson,
    _student_t,
    _tweedie,
)
from geonngp.model.observations._family import FAMILIES, Family

_MODULES = _beta, _binomial, _gamma, _gaussian, _hurdle, _negative_binomial, _poisson, _student_t, _tweedie
__all__ = ["FAMILIES", "Family"]
