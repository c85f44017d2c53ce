"""What is to be fitted, before any data are read."""

from dataclasses import replace
from typing import Any, NamedTuple

from geonngp.fitting._settings import Settings
from geonngp.model._priors import Priors
from geonngp.process._kernels import Kernel


class Recipe(NamedTuple):
    """The arguments of `fit` that say what is fitted. Those of any type are as they were given."""

    formula: Any
    rasters: Any
    varying: Any
    extras: dict[str, Any]
    censored: Any
    spread: Any
    project_to: Any
    reference: Any
    settings: Settings
    kernel: Kernel
    priors: Priors


def with_settings(recipe: Recipe, **changes: Any) -> Recipe:
    return recipe._replace(settings=replace(recipe.settings, **changes))
