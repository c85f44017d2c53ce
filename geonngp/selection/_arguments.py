"""The arguments of `fit` that give a fitted model again."""

from typing import Any

from geonngp.design._spread import LOCAL, SPREAD_SIDE
from geonngp.fitting._fitted import Model
from geonngp.gis._projection import SPHERE
from geonngp.model._priors import Priors
from geonngp.process._kernels import Exponential

_USUAL = {
    "family": "gaussian", "anisotropic": False, "neighbors": 15, "ordering": "maximin", "neighbor_rule": "nearest",
    "standardize": True, "sampler": "block", "time": None, "dynamics": "autoregressive", "shrink": False, "scales": 1,
    "trend": "joint", "along": None, "varying": ["Intercept"], "kernel": Exponential(), "priors": Priors(),
    "censored": None, "spread": None, "project_to": None,
}  # fmt: skip


def arguments_of(model: Model) -> dict[str, Any]:
    """The formula, and whatever else is not the default."""
    design, texts = model.design, [formula.text for formula in model.design.formulas]
    spread = design.spread and (
        design.spread.formula.text.removeprefix(f"{SPREAD_SIDE} ") if design.spread.formula else LOCAL
    )
    found = vars(model.settings) | {
        "varying": design.varying_terms,
        "kernel": model.spec.kernel,
        "priors": model.spec.priors,
    }
    found |= {"censored": design.censored, "spread": spread, "project_to": SPHERE if model.projection.sphere else None}
    changed = {name: found[name] for name, usual in _USUAL.items() if repr(found[name]) != repr(usual)}
    if any(doubt.startswith("The model does not suit") for doubt in model.notes.doubts):
        changed["family"] = model.settings.family  # left out, it would be chosen otherwise
    return (
        {"formula": texts if len(texts) > 1 else texts[0]}
        | changed
        | {name: each.text for name, each in design.extras.items()}
    )
