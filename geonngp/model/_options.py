"""The arguments of `fit`, which travel as one value."""

import secrets
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from geonngp._errors import InputError, choice, match_name, whole
from geonngp._resources import thread_count
from geonngp.io._points import Reading
from geonngp.model.families import FAMILIES, Family
from geonngp.model.formula._formula import parse_formulas
from geonngp.model.parameters._priors import Priors
from geonngp.model.structures import BY_SAMPLER, DYNAMICS
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._structure import Structure
from geonngp.nngp._graph import MAX_NEIGHBORS, NEIGHBOR_RULES, ORDERINGS
from geonngp.nngp._kernels import as_kernel

# Those that a posterior keeps as they are. Its model and its data hold what the others led to.
_SETTINGS = (
    "family", "anisotropic", "neighbors", "ordering", "neighbor_rule", "standardize", "sampler", "time", "dynamics",
    "seed", "shrink", "scales", "trend", "along",
)  # fmt: skip
# Those that say nothing of the model.
_NEUTRAL = {
    "formula", "data", "auto", "rasters", "crs", "project_to", "x", "y", "layer", "encoding", "decimal", "draws",
    "chains", "threads", "scheduler", "seed", "progress",
}  # fmt: skip


@dataclass(frozen=True)
class Options:
    """This is the signature of `fit`, whose docstring describes each field. `checked` fills in what was left out."""

    formula: Any
    data: Any
    _: KW_ONLY
    auto: bool | None = None
    rasters: Mapping[str, Any] | None = None
    varying: Sequence[str] = ("Intercept",)
    crs: Any = None
    project_to: Any = None
    x: str | None = None
    y: str | None = None
    layer: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    kernel: Any = "exponential"
    anisotropic: bool = False
    neighbors: int = 15
    ordering: str = "maximin"
    neighbor_rule: str = "nearest"
    reference: Any = None
    family: Any = None
    trials: str | int | None = None
    offset: str | float | None = None
    error_sd: str | float | None = None
    censored: str | None = None
    time: str | None = None
    dynamics: str = "autoregressive"
    along: str | None = None
    shrink: bool = False
    scales: int = 1
    spread: str | None = None
    trend: str = "joint"
    priors: Any = None
    standardize: bool = True
    sampler: str = "block"
    draws: int | None = None
    chains: int = 2
    threads: int | None = None
    scheduler: Any = None
    seed: Any = None
    progress: bool | None = None

    @property
    def reading(self) -> Reading:
        return Reading(self.crs, self.x, self.y, self.layer, self.encoding, self.decimal)

    @property
    def extras(self) -> dict[str, Any]:
        """Return the arguments that give a number for each row."""
        return {"trials": self.trials, "offset": self.offset, "error_sd": self.error_sd}

    @property
    def likelihood(self) -> type[Family]:
        return FAMILIES[self.family]

    @property
    def structure(self) -> type[Structure]:
        if self.likelihood.part_names and self.time is None and self.sampler in Joined.samplers:
            return Joined
        return BY_SAMPLER[self.sampler] if self.time is None else DYNAMICS[self.dynamics]

    @property
    def settings(self) -> dict[str, Any]:
        """Return the plain values that a posterior keeps."""
        return {name: getattr(self, name) for name in _SETTINGS}

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any]) -> "Options":
        return cls((), None, **settings)._with_valid_settings()

    def checked(self) -> "Options":
        """Check all that can be checked without the data, and drop the data and the scheduler, which do not travel."""
        if self.draws is not None:
            whole(self.draws, "draws", 8, 10**7)
        whole(self.chains, "chains", 1, 64)
        thread_count(self.threads)
        if self.auto not in (True, False, None):
            raise InputError(f"auto={self.auto!r} cannot be used. Give True or False.")
        parse_formulas(self.formula)
        if not isinstance(self.priors, Priors | None):
            raise InputError("priors= must be a gn.Priors, as gn.Priors(tau2=gn.InverseGamma(2, 0.1)).")
        return replace(
            self,
            data=None,
            scheduler=None,
            family="gaussian" if self.family is None else self.family,
            kernel=as_kernel(self.kernel),
            priors=self.priors or Priors(),
            seed=secrets.randbits(32) if self.seed is None else self.seed,
        )._with_valid_settings()

    def _with_valid_settings(self) -> "Options":
        for name, valid in (
            ("family", FAMILIES),
            ("sampler", BY_SAMPLER),
            ("dynamics", DYNAMICS),
            ("trend", ("joint", "first")),
            ("ordering", ORDERINGS),
            ("neighbor_rule", NEIGHBOR_RULES),
        ):
            choice(getattr(self, name), valid, name)
        for name in ("anisotropic", "standardize", "shrink"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name}={getattr(self, name)!r} cannot be used. Give True or False.")
        whole(self.neighbors, "neighbors", 1, MAX_NEIGHBORS)
        whole(self.scales, "scales", 1, 2)
        whole(self.seed, "seed", 0, 2**63 - 1)
        return self

    def spelt_as(self, columns: Iterable[str]) -> "Options":
        """Spell the column of time= or along= as the table does."""
        if self.time is not None and self.along is not None:
            raise InputError("time= does not go with along=. Drop one of the two.")
        time, along = (
            None if name is None else match_name(name, columns, "column") for name in (self.time, self.along)
        )
        return replace(self, time=time, along=along)


def stated(arguments: Mapping[str, Any]) -> frozenset[str]:
    """Name the arguments that the user wrote. One that equals its default counts, unless it is family=None."""
    return frozenset(name for name, value in arguments.items() if name != "family" or value is not None)


def wants_the_best_map(options: Options, given: Collection[str]) -> bool:
    """Tell whether the call says auto=True, or else states no part of the model. An argument of None states none."""
    if options.auto is not None:
        return options.auto
    unstated = all(name in _NEUTRAL or getattr(options, name) is None for name in given)
    return unstated and all(formula.is_plain for formula in parse_formulas(options.formula))
