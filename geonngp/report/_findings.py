"""The report's verdict, in plain words."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from geonngp.model._fit import Fit
from geonngp.model._verdict import centering, convergence

_TOLERATED = 0.02  # a coverage this near its level is honest, however many points show that it is not exact
_CLEAR_SHARE = 0.05  # of the sites: twice what chance gives on one side of a 95% interval
_SITES = 3000


class Finding(NamedTuple):
    question: str
    answer: str
    detail: str
    good: bool | None  # None where the answer is neither good nor bad


def chains_finding(fit: Fit) -> Finding:
    good, detail = convergence(fit.summary())
    return Finding("Did the chains converge?", "Yes." if good else "No: do not rely on the intervals.", detail, good)


def interval_findings(fit: Fit, checks: pd.DataFrame, held_out: bool) -> list[Finding]:
    findings, outcomes = [], fit._model.design.outcomes
    how = "held-out observations" if held_out else "observations, each predicted from the other sites,"
    for outcome, own in checks.groupby("outcome"):
        coverage = float((np.abs(own["pit"] - 0.5) <= 0.475).mean())
        slack = max(_TOLERATED, 2.5 * np.sqrt(0.95 * 0.05 / len(own)))
        good = abs(coverage - 0.95) <= slack
        answer = (
            "Yes." if good else "No: they are too narrow." if coverage < 0.95 else "They are wider than they need be."
        )
        detail = f"Of {len(own):,} {how} {coverage:.1%} lie inside their 95% interval."
        if not held_out:
            detail += " This tests places among the data; spatial-block cross-validation tests places far from them."
        name = f" of {outcomes[outcome]}" * (len(outcomes) > 1)  # type: ignore[index]
        findings.append(Finding(f"Are the intervals{name} honest?", answer, detail, bool(good)))
    return findings


def variation_findings(fit: Fit) -> list[Finding]:
    """An effect varies if at enough sites it clearly differs from its own average over the sites."""
    model, question = fit._model, "Which effects vary in space?"
    if not model.design.varying or model.design.periods is not None:
        detail = "The model lets no other effect vary." if model.design.varying else "The model is non-spatial."
        return [Finding(question, "The level, in every period." if model.design.varying else "None.", detail, None)]
    if model.noisy_sites:
        return [Finding(question, "The level.", "This sampler does not separate the surface from the noise.", None)]
    raw, kept, sites = model.draws.parameters, model.draws.kept, np.unique(model.rows.site)
    fields = model.draws.fields[:, sites[:: len(sites) // _SITES + 1]]
    local = np.einsum("dab,bnd->and", centering(model) @ model.to_user @ raw["loading"][kept], fields)
    varying, details = [], []
    for term, surface, overall in zip(
        model.design.varying_terms, local, centering(model) @ raw["beta"][kept][:, model.design.varying].T
    ):
        term = term.replace("Intercept", "the level")
        above = (surface > surface.mean(axis=0)).mean(axis=1)
        share = float((np.abs(above - 0.5) > 0.475).mean())
        low, high = np.quantile(np.median(surface + overall, axis=1), [0.05, 0.95])
        varying += [term] * (share > _CLEAR_SHARE)
        details.append(
            f"For {term}, the local value is mostly {low:.3g} to {high:.3g}, and clearly differs from its average at "
            f"{share:.0%} of the sites."
        )
    return [
        Finding(question, f"These do: {', '.join(varying)}." if varying else "None clearly.", " ".join(details), None)
    ]
