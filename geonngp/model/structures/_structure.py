"""What a latent structure provides. ``draws`` are always draws of its parameters, by name."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._model import LinearPredictor, Model
from geonngp.model.families._family import Theta
from geonngp.model.parameters._blocks import Parameters, Variable

# Features of a model that a structure or a sampler may refuse, in the words of the refusal.
NOT_GAUSSIAN, NON_SPATIAL = "a family other than the Gaussian", "varying=[]"
BOX_COX = "boxcox() or yeojohnson()"
PENALISED, TWO_SCALES = "s(), (1 | group) or shrink=True", "scales=2"
MANY_GROUPS = "a term of many groups"
SPREAD, TREND_FIRST = "spread=", "trend='first'"
ALONG = "along="
BLOCK_ONLY = (ALONG, BOX_COX, PENALISED, TWO_SCALES, SPREAD, TREND_FIRST)
OTHER_TERMS, FREE_SHAPE = "varying terms other than the intercept alone", "a kernel whose shape is estimated"


class Surface(NamedTuple):
    """One factor of a prediction, of unit variance."""

    field: int | None  # its row among the kept fields, or None if nothing of it has been seen
    column: int | None  # that of its rate and shape, or None for an effect of each site that tells nothing elsewhere
    like: int | None = None  # a field with the same correlation, whose kriging weights it shares

    @property
    def lineage(self) -> str:
        """Name what it is the present state of, if it changes from period to period."""
        return "unseen" if self.field is None else "anomaly"


@dataclass(frozen=True)
class Coefficients:
    """Draws of one linear predictor, η = x'β + z'(loading · surfaces). The draws are the last axis of each array."""

    of: LinearPredictor
    beta: Array
    loading: Array  # (varying terms, surfaces, draws)
    groups: Array | None = None  # the effects of those that are not in β
    forest_errors: Array | None = None  # what the errors of its forests are multiplied by, (trees, draws)
    spans: tuple[Array, ...] = ()  # the least and greatest x and z at which it is predicted, each (2, terms)
    drift: Array | None = None  # in a forecast, the variances of independent steps that β has yet to take
    mixing: Array | None = None  # from those steps to β

    @cached_property
    def used(self) -> Array:
        """Return the numbers of the surfaces on which it loads."""
        return np.flatnonzero(self.loading.any(axis=(0, 2)))

    def take(self, draws: Array | slice) -> "Coefficients":
        """Return some of the draws, in contiguous arrays."""
        arrays = {name: getattr(self, name) for name in ("beta", "loading", "groups", "forest_errors", "drift")}
        taken: dict[str, Any] = {
            k: np.array(v[..., draws], float, order="C") for k, v in arrays.items() if v is not None
        }
        return replace(self, **taken)


class Snapshot(NamedTuple):
    """The draws of one period."""

    surfaces: list[Surface]
    predictors: list[Coefficients]  # in the order of the model's
    spread: Array | None = None  # γ, (columns, draws)


class Structure:
    samplers: ClassVar[dict[str, str]]  # those that suit it: from the user's name to the one in `SAMPLERS`
    refuses: ClassVar[tuple[str, ...]] = ()
    noisy: ClassVar[bool] = False  # each row is a site of its own, which holds a residual and not a surface
    revisited: ClassVar[bool] = False  # sites have a row in each period, and maps have no filler points
    only_level: ClassVar[tuple[str, str] | None] = None  # what varies, and why no more can be said of it

    to_user: Array  # from standardised coefficients to the user's units
    field_count: int

    def __init__(self, model: Model) -> None:
        self.model = model

    @staticmethod
    def working_bytes(stage: float, neighbors: int, periods: int, chains: int) -> float:
        """Return the bytes needed for each site while it is sampled. ``stage`` is the size of one factorisation."""
        return stage * (2 * chains + 1)

    def describe(self, time: str | None) -> str:
        raise NotImplementedError

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of one draw of each parameter, as it is saved."""
        raise NotImplementedError

    def variables(self, draws: Parameters) -> Iterator[Variable]:
        """Yield the rows of the summary."""
        raise NotImplementedError

    def prior_draws(self, rng: Rng) -> Parameters | None:
        """Draw all but β from the prior, or return None if there is none."""
        raise NotImplementedError

    def theta(self, draws: Parameters, outcome: int, period: int) -> Theta:
        """Return the observation model's own parameters."""
        raise NotImplementedError

    def anisotropy(self, draws: Parameters, column: int) -> Array:
        """Return the anisotropy that goes with this column of the rates."""
        return draws.get("stretch", np.zeros((len(draws["rate"]), 2)))

    def along_rate(self, draws: Parameters, column: int) -> Array | None:
        """Return the rate along a further axis that goes with this column."""
        return None

    def snapshot(self, draws: Parameters, period: int) -> Snapshot:
        raise NotImplementedError

    def persistence(self, draws: Parameters, lineage: Hashable, earlier: int, later: int) -> Array:
        """Return the correlation between two periods of a surface that changes, or without one of β's coming steps."""
        raise NotImplementedError

    def sort_scales(self, draws: Parameters, fields: Array | None = None, kept: Array | None = None) -> None:
        """Put factors that can trade places into a fixed order, in place."""

    def named_surfaces(self, draws: Parameters, fields: Array) -> dict[str, Array]:
        """Return the surfaces whose convergence is checked, each as (sites, draws)."""
        return {}

    def limits(self, draws: Parameters, sites: Array) -> Iterator[str]:
        """Yield what the data cannot tell."""
        yield from ()

    def local_effects(self, draws: Parameters, fields: Array) -> Iterator[tuple[str, Array, Array]]:
        """Yield each varying term, its local part at the sites, and its constant part.

        A level is at the covariates' means.
        """
        yield from ()
