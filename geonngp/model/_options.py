"""Which of `fit`'s arguments go together, and whether the machine can hold the fit."""

from typing import Any

from geonngp._errors import InputError, choice, whole
from geonngp._resources import memory_limit, require_memory
from geonngp.model._formula import Expression, Formula
from geonngp.model._model import Design, Settings
from geonngp.model._sites import MAX_SITES
from geonngp.process._graph import MAX_NEIGHBORS, NEIGHBOR_RULES, ORDERINGS
from geonngp.process._kernels import Kernel
from geonngp.process._precision import padded
from geonngp.sampling._dynamic import DYNAMICS
from geonngp.sampling._families import FAMILIES
from geonngp.sampling._runner import KEPT_SURFACES

SAMPLERS = ("block", "sequential", "collapsed", "response", "conjugate")
MAX_COLLAPSED = 300_000  # sites × varying terms: the exact factor fills in


def check_settings(settings: Settings) -> Settings:
    for name, valid in (
        ("family", FAMILIES),
        ("sampler", SAMPLERS),
        ("dynamics", DYNAMICS),
        ("ordering", ORDERINGS),
        ("neighbor_rule", NEIGHBOR_RULES),
    ):
        choice(getattr(settings, name), valid, name)
    for name in ("anisotropic", "standardize"):
        if getattr(settings, name) not in (True, False):
            raise InputError(f"{name}={getattr(settings, name)!r} cannot be used. Give True or False.")
    whole(settings.neighbors, "neighbors", 1, MAX_NEIGHBORS)
    whole(settings.seed, "seed", 0, 2**63 - 1)
    return settings


def parse_formulas(formula: Any) -> list[Formula]:
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    if not texts:
        raise InputError("There is no formula. Give one, as 'biomass ~ ndvi'.")
    return [Formula(text) for text in texts]


def parse_extras(columns: list[str], **given: Any) -> dict[str, Expression]:
    """A column's bare name, an expression, or a number."""
    extras = {}
    for name, value in given.items():
        if not isinstance(value, str | int | float | None):
            raise InputError(f"{name}= takes a column's name, an expression or a number. Add these values as a column.")
        if value is not None:
            extras[name] = Expression(f"`{value}`" if value in columns else str(value))
    return extras


def refuse_combinations(settings: Settings, design: Design, kernel: Kernel, has_reference: bool) -> None:
    family, sampler = FAMILIES[settings.family], f"sampler={settings.sampler!r}"
    counts, several = family.link != "identity", len(design.formulas) > 1
    features = {
        f"family={settings.family!r}": counts,
        "several outcomes": several,
        "varying terms other than the intercept alone": design.varying_terms != ["Intercept"],
        "varying=[]": not design.varying,
        "reference=": has_reference,
        "anisotropic=True": settings.anisotropic,
        "a kernel whose shape is estimated": kernel.fixed_shape is None,
        "a transformed response": any(formula.transform != "identity" for formula in design.formulas),
        **{f"{name}=": name in design.extras for name in ("trials", "offset", "error_sd")},
    }
    named, others, none = next(iter(features)), "varying terms other than the intercept alone", "varying=[]"
    latent_free = [named, "several outcomes", others, "reference=", "error_sd="]
    rules = [
        (settings.sampler in ("sequential", "collapsed"), sampler, [named, none]),
        (settings.sampler == "response", sampler, latent_free),
        (
            settings.sampler == "conjugate",
            sampler,
            [*latent_free, "anisotropic=True", "a kernel whose shape is estimated"],
        ),
        (settings.time is not None, "time=", [named, "several outcomes", others, "reference=", "anisotropic=True"]),
        (counts, named, ["error_sd=", "a transformed response", "several outcomes"]),
        (not counts, named, ["offset="]),
        (not family.has_trials, named, ["trials="]),
        (not design.varying, none, ["reference=", "anisotropic=True"]),
    ]
    for applies, subject, refused in rules:
        for feature in refused if applies else ():
            if features[feature]:
                raise InputError(f"{subject} does not go with {feature}. Drop one of the two.")
    if settings.time is not None and settings.sampler != "block":
        raise InputError(
            f"time= does not go with {sampler}: dynamic models have a sampler of their own. Drop sampler=."
        )
    if settings.time is None and settings.dynamics != "autoregressive":
        raise InputError(f"dynamics={settings.dynamics!r} needs time=. Name the column of periods.")


def require_room(settings: Settings, design: Design, rows: int, sites: int, draws: int, chains: int) -> int:
    """Refuse a fit that is too large. Returns the most threads to use, since each holds a factorisation."""
    q, m, columns = max(len(design.varying), 1), min(settings.neighbors, sites), padded(len(design.terms) + 1)
    sites = sites if design.varying else 1
    if sites > MAX_SITES or sites * (m + 1) >= 2**32:
        raise InputError(
            f"There are {sites:,} sites with {m} neighbours each, which is past the limit. Split the area."
        )
    if settings.sampler == "collapsed" and sites * q > MAX_COLLAPSED:
        raise InputError(f"sampler='collapsed' takes up to {MAX_COLLAPSED:,} sites × varying terms. Use the default.")
    periods, parameters = design.periods.count if design.periods else 1, q * (q + 5) // 2 + 1
    stage = 8 * (q * m + q * q * (m + 1) + 5 * q * columns)
    graph = 4 * m + 3 * m * m + 4 * parameters * q * columns
    surfaces = 4 * q * min(draws * chains, KEPT_SURFACES) * periods
    working = 24 * m * periods * chains if design.periods else stage * (2 * chains + 1)
    size = sites * (graph + surfaces + working) + 32 * rows * columns + draws * chains * (2000 + 40 * periods * columns)
    require_memory(size, "This fit", "Use fewer neighbors, varying terms, chains, draws or periods, or split the area.")
    return max(chains, int((memory_limit() / 2 - size) / (sites * stage + 8 * rows * (q + 1))))
