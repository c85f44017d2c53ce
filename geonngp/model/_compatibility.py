"""Which of `fit`'s arguments go together."""

from collections.abc import Iterable

from geonngp._errors import InputError
from geonngp.model._options import Options
from geonngp.model.data._dataset import Dataset
from geonngp.model.families._family import LIMITS, TRANSFORMED
from geonngp.model.formula._formula import INTERCEPT
from geonngp.model.formula._terms import listed_groups
from geonngp.model.structures._structure import (
    ALONG,
    BLOCK_ONLY,
    BOX_COX,
    FREE_SHAPE,
    MANY_GROUPS,
    NON_SPATIAL,
    NOT_GAUSSIAN,
    OTHER_TERMS,
    PENALISED,
    SPREAD,
    TREND_FIRST,
    TWO_SCALES,
)

_SPHERE, _STEIN = "the sphere, on which data of a continent or more are fitted,", "neighbor_rule='stein'"
GROUPS, FIXED_LEVEL = "(1 | group)", "an intercept that does not vary"
_PLANAR_KERNEL = "a kernel that is valid only in the plane"
_CLASHES = {
    BOX_COX: ("several outcomes", "error_sd=", "offset="),  # these would be on a scale that changes
    "several outcomes": (LIMITS, *BLOCK_ONLY),
    ALONG: (FIXED_LEVEL, "reference=", _STEIN, _PLANAR_KERNEL),
    _SPHERE: ("anisotropic=True", "reference=", _PLANAR_KERNEL),
    TWO_SCALES: (FIXED_LEVEL,),
    SPREAD: (NOT_GAUSSIAN, LIMITS),
    TREND_FIRST: (NOT_GAUSSIAN, LIMITS, GROUPS, NON_SPATIAL),
    NON_SPATIAL: ("reference=", "anisotropic=True"),
}


_REFUSED_BY_SAMPLER = {
    "sequential": (NOT_GAUSSIAN, LIMITS, *BLOCK_ONLY, NON_SPATIAL),
    "collapsed": (NOT_GAUSSIAN, LIMITS, NON_SPATIAL, MANY_GROUPS),
}


class Clash(InputError):
    """Two arguments that do not go together."""


def refuse_combinations(options: Options, data: Dataset, on_sphere: bool) -> None:
    design, kernel = data.design, options.kernel
    kind, structure, sampler = options.likelihood, options.structure, f"sampler={options.sampler!r}"
    if options.sampler not in structure.samplers:
        raise InputError(
            f"time= does not go with {sampler}: dynamic models have a sampler of their own. Drop sampler=."
        )
    if options.time is None and options.dynamics != "autoregressive":
        raise InputError(f"dynamics={options.dynamics!r} needs time=. Name the column of periods.")
    optional = {f"{name}=": name in design.extras for name in ("error_sd", "trials")} | {
        LIMITS: bool(data.rows.censoring.any()),
        TRANSFORMED: any(formula.transform != "identity" for formula in design.formulas),
        "several outcomes": len(design.formulas) > 1,
    }
    special = [term for formula in design.formulas for term in formula.special]
    features = optional | {
        NOT_GAUSSIAN: not kind.gaussian,
        BOX_COX: any(formula.response_transform.learnt for formula in design.formulas),
        OTHER_TERMS: design.varying_terms != [INTERCEPT],
        NON_SPATIAL: not design.varying,
        FREE_SHAPE: kernel.fixed_shape is None,
        PENALISED: options.shrink or any(term.first_penalised is not None for term in special),
        GROUPS: any(term.optional for term in special),
        MANY_GROUPS: any(listed_groups(state) for formula in design.formulas for state in formula.learnt),
        TWO_SCALES: options.scales > 1,
        SPREAD: design.spread is not None,
        TREND_FIRST: options.trend == "first",
        FIXED_LEVEL: INTERCEPT not in design.varying_terms[:1],
        "reference=": options.reference is not None,
        "offset=": "offset" in design.extras,
        ALONG: design.along is not None,
        _SPHERE: on_sphere,
        _STEIN: options.neighbor_rule == "stein",
        _PLANAR_KERNEL: kernel.name in ("spherical", "damped_cosine"),
        "anisotropic=True": options.anisotropic,
    }
    family = f"family={options.family!r}"
    as_written = {NOT_GAUSSIAN: family, _PLANAR_KERNEL: f"kernel={kernel.name!r}"}
    rules: list[tuple[str, Iterable[str]]] = [
        (
            sampler if options.time is None else "time=",
            _REFUSED_BY_SAMPLER.get(options.sampler, ()) + structure.refuses,
        ),
        (family, [feature for feature in optional if feature not in kind.takes]),
    ]
    rules += [(feature, others) for feature, others in _CLASHES.items() if features[feature]]
    for subject, refused in rules:
        for feature in filter(features.get, refused):
            plane = ", or give a projection as project_to=" * (subject == _SPHERE)
            raise Clash(f"{subject} does not go with {as_written.get(feature, feature)}. Drop one of the two{plane}.")
