"""Private: observation models. A family is one class, which is known by its name once it is imported."""

from geonngp.model.observations import _gaussian  # isort: skip  (first in the list that users are shown)
from geonngp.model.observations import _binomial, _negative_binomial, _poisson
from geonngp.model.observations._family import FAMILIES, Family

__all__ = ["FAMILIES", "Family", "_binomial", "_gaussian", "_negative_binomial", "_poisson"]
