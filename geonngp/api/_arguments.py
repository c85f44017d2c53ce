"""The arguments of `fit` that give a fitted model again."""

from typing import Any

from geonngp.inference._posterior import Posterior
from geonngp.inference.steps._class_predictor import ClassPredictor
from geonngp.inference.steps._parts_predictor import PartsPredictor
from geonngp.io._projection import SPHERE
from geonngp.model._options import Options, wants_the_best_map
from geonngp.model.formula._spread import LOCAL, SPREAD_SIDE
from geonngp.model.parameters._priors import Priors
from geonngp.nngp._kernels import Exponential
from geonngp.predict._predictor import Predictor

_USUAL = {
    "family": "gaussian", "anisotropic": False, "neighbors": 15, "ordering": "maximin", "neighbor_rule": "nearest",
    "standardize": True, "sampler": "block", "time": None, "dynamics": "autoregressive", "shrink": False, "scales": 1,
    "trend": "joint", "along": None, "varying": ["Intercept"], "kernel": Exponential(), "priors": Priors(),
    "censored": None, "spread": None, "project_to": None,
}  # fmt: skip


def arguments_of(predictor: Predictor, posterior: Posterior) -> dict[str, Any]:
    """Return the formula, and whatever else is not the default. ``posterior`` is the first that the predictor has."""
    steps = predictor.steps if isinstance(predictor, PartsPredictor) else [predictor]
    stacked = any(getattr(each, "stack", None) is not None for each in steps)
    if isinstance(predictor, ClassPredictor) and predictor.held:
        return {"formula": predictor.data.design.text[0], "family": posterior.options.family}
    design, texts = posterior.data.design, predictor.data.design.text
    spread = design.spread and (
        design.spread.formula.text.removeprefix(f"{SPREAD_SIDE} ") if design.spread.formula else LOCAL
    )
    found = posterior.options.settings | {
        "varying": design.varying_terms,
        "kernel": posterior.model.kernel,
        "priors": posterior.model.priors,
    }
    found |= {
        "censored": design.censored,
        "spread": spread,
        "project_to": SPHERE if posterior.data.projection.sphere else None,
    }
    changed: dict[str, Any] = {name: found[name] for name, usual in _USUAL.items() if repr(found[name]) != repr(usual)}
    if any(warning.startswith("The model does not suit") for warning in posterior.data.notes.warned):
        changed["family"] = posterior.options.family  # left out, it would be chosen otherwise
    if stacked:  # so that nothing is left to choose
        changed |= {name: found[name] for name in ("family", "shrink", "anisotropic", "kernel")} | {"auto": True}
    changed |= {name: each.text for name, each in design.extras.items()}
    formula = texts if len(texts) > 1 else texts[0]
    given = set(changed) - ({"family"} if predictor.data.design.labels else set())
    if wants_the_best_map(Options(formula, None, **changed), given) and not stacked:
        changed["auto"] = False
    return {"formula": formula} | changed
