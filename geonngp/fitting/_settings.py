"""Which of `fit`'s arguments go together."""

from collections.abc import Iterable
from dataclasses import dataclass

from geonngp._errors import InputError, choice, whole
from geonngp.design._design import Design
from geonngp.design._formula import INTERCEPT
from geonngp.design.terms._group import listed_groups
from geonngp.model.observations import FAMILIES
from geonngp.model.observations._family import LIMITS, TRANSFORMED
from geonngp.model.structures import BY_SAMPLER, DYNAMICS
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._structure import (
    ALONG,
    BLOCK_ONLY,
    FREE_SHAPE,
    LEARNT_POWER,
    MANY_GROUPS,
    NON_SPATIAL,
    NOT_GAUSSIAN,
    OTHER_TERMS,
    PENALISED,
    SPREAD,
    TREND_FIRST,
    TWO_SCALES,
    Structure,
)
from geonngp.process._graph import MAX_NEIGHBORS, NEIGHBOR_RULES, ORDERINGS
from geonngp.process._kernels import Kernel
from geonngp.sampling.samplers import SAMPLERS, Sampler

_SPHERE, _STEIN = "the sphere, on which data of a continent or more are fitted,", "neighbor_rule='stein'"
GROUPS, FIXED_LEVEL = "(1 | group)", "an intercept that does not vary"
_PLANAR_KERNEL = "a kernel that is valid only in the plane"
_CLASHES = {
    LEARNT_POWER: ("several outcomes", "error_sd="),
    "several outcomes": (LIMITS, *BLOCK_ONLY),
    ALONG: (FIXED_LEVEL, TWO_SCALES, "reference=", _STEIN, _PLANAR_KERNEL),
    _SPHERE: ("anisotropic=True", "reference=", _PLANAR_KERNEL),
    TWO_SCALES: (FIXED_LEVEL,),
    SPREAD: (NOT_GAUSSIAN, LIMITS),
    TREND_FIRST: (NOT_GAUSSIAN, LIMITS, GROUPS, NON_SPATIAL),
    NON_SPATIAL: ("reference=", "anisotropic=True"),
}


class Clash(InputError):
    """Two arguments that do not go together."""


@dataclass(frozen=True)
class Settings:
    """The plain arguments of `fit`, checked."""

    family: str
    anisotropic: bool
    neighbors: int
    ordering: str
    neighbor_rule: str
    standardize: bool
    sampler: str
    time: str | None
    dynamics: str
    seed: int
    shrink: bool = False
    scales: int = 1
    trend: str = "joint"
    along: str | None = None

    @property
    def structure(self) -> type[Structure]:
        if FAMILIES[self.family].part_names and self.time is None and self.sampler in Joined.samplers:
            return Joined
        return BY_SAMPLER[self.sampler] if self.time is None else DYNAMICS[self.dynamics]

    @property
    def method(self) -> Sampler:
        return SAMPLERS[self.structure.samplers[self.sampler]]


def check_settings(settings: Settings) -> Settings:
    for name, valid in (
        ("family", FAMILIES),
        ("sampler", BY_SAMPLER),
        ("dynamics", DYNAMICS),
        ("trend", ("joint", "first")),
        ("ordering", ORDERINGS),
        ("neighbor_rule", NEIGHBOR_RULES),
    ):
        choice(getattr(settings, name), valid, name)
    for name in ("anisotropic", "standardize", "shrink"):
        if getattr(settings, name) not in (True, False):
            raise InputError(f"{name}={getattr(settings, name)!r} cannot be used. Give True or False.")
    whole(settings.neighbors, "neighbors", 1, MAX_NEIGHBORS)
    whole(settings.scales, "scales", 1, 2)
    whole(settings.seed, "seed", 0, 2**63 - 1)
    return settings


def refuse_combinations(
    settings: Settings, design: Design, kernel: Kernel, has_reference: bool, has_limits: bool, on_sphere: bool
) -> None:
    kind, structure, sampler = FAMILIES[settings.family], settings.structure, f"sampler={settings.sampler!r}"
    if settings.sampler not in structure.samplers:
        raise InputError(
            f"time= does not go with {sampler}: dynamic models have a sampler of their own. Drop sampler=."
        )
    if settings.time is None and settings.dynamics != "autoregressive":
        raise InputError(f"dynamics={settings.dynamics!r} needs time=. Name the column of periods.")
    optional = {f"{name}=": name in design.extras for name in ("error_sd", "offset", "trials")} | {
        LIMITS: has_limits,
        TRANSFORMED: any(formula.transform != "identity" for formula in design.formulas),
        "several outcomes": len(design.formulas) > 1,
    }
    special = [term for formula in design.formulas for term in formula.special]
    features = optional | {
        NOT_GAUSSIAN: not kind.gaussian,
        LEARNT_POWER: any(formula.way_back.learnt for formula in design.formulas),
        OTHER_TERMS: design.varying_terms != [INTERCEPT],
        NON_SPATIAL: not design.varying,
        FREE_SHAPE: kernel.fixed_shape is None,
        PENALISED: settings.shrink or any(term.first_penalised is not None for term in special),
        GROUPS: any(term.optional for term in special),
        MANY_GROUPS: any(listed_groups(state) for formula in design.formulas for state in formula.learnt),
        TWO_SCALES: settings.scales > 1,
        SPREAD: design.spread is not None,
        TREND_FIRST: settings.trend == "first",
        FIXED_LEVEL: INTERCEPT not in design.varying_terms[:1],
        "reference=": has_reference,
        ALONG: design.along is not None,
        _SPHERE: on_sphere,
        _STEIN: settings.neighbor_rule == "stein",
        _PLANAR_KERNEL: kernel.name in ("spherical", "damped_cosine"),
        "anisotropic=True": settings.anisotropic,
    }
    family = f"family={settings.family!r}"
    as_written = {NOT_GAUSSIAN: family, _PLANAR_KERNEL: f"kernel={kernel.name!r}"}
    rules: list[tuple[str, Iterable[str]]] = [
        (sampler if settings.time is None else "time=", settings.method.refuses + structure.refuses),
        (family, [feature for feature in optional if feature not in kind.takes]),
    ]
    rules += [(feature, others) for feature, others in _CLASHES.items() if features[feature]]
    for subject, refused in rules:
        for feature in filter(features.get, refused):
            plane = ", or give a projection as project_to=" * (subject == _SPHERE)
            raise Clash(f"{subject} does not go with {as_written.get(feature, feature)}. Drop one of the two{plane}.")
