"""trend="first": the trend from a fit without a surface, and then the surfaces from what it leaves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geonngp._types import Array
from geonngp.inference._sites import single_site
from geonngp.inference.mcmc._runner import Draws
from geonngp.model._model import Model
from geonngp.model._observations import Observations
from geonngp.model.parameters._priors import Normal
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.model.structures._structure import Structure
from geonngp.nngp._graph import Graph

# The prior sd of a varying term's constant part in the second fit, in sds of the response per sd of the term.
_HELD = 1e-4
_SPATIAL = dict.fromkeys(("tau2", "K", "phi", "range", "nu", "spread"))


def without_surfaces(structure: Static | Joined) -> Model:
    model, rows = structure.model, structure.model.rows
    priors = replace(model.priors, sigma2=model.variance_priors()[0] or None, **_SPATIAL)
    return replace(
        model,
        rows=at_one_site(rows),
        varying=[],
        priors=priors,
        anisotropic=False,
        scales=1,
        spread_terms=[],
        along=None,
        to_user=None,
    )


def at_one_site(rows: Observations) -> Observations:
    return rows._replace(site=0 * rows.site, varying=rows.varying[:, :0], spread=rows.spread[:, :0])


def less_trend(rows: Observations, beta: Array) -> Observations:
    return rows._replace(fixed=rows.varying, offset=rows.offset + rows.fixed @ beta)


def surfaces_alone(structure: Static, beta: Array) -> Static:
    """Return the model of what a trend with these coefficients leaves."""
    model, rows = structure.model, structure.model.rows
    sizes = model.families[0].rough_eta(rows).std() / np.sqrt((rows.varying**2).mean(axis=0))
    rest = replace(
        model,
        rows=less_trend(rows, beta),
        terms=model.varying_terms,
        intercepts=model.intercepts[model.varying],
        owners=model.owners[model.varying],
        varying=list(range(len(model.varying))),
        priors=replace(
            model.priors, beta=[Normal(0, _HELD * size) for size in sizes], sigma2=model.variance_priors()[1]
        ),
        penalties=[],
        to_user=structure.to_user,
    )
    return Static(rest)


def sample_trend_first(sample: Callable[[Structure, Graph], Draws], structure: Static, graph: Graph) -> Draws:
    trend = sample(Static(without_surfaces(structure)), single_site())
    draws = sample(surfaces_alone(structure, trend.parameters["beta"].mean(axis=0)), graph)
    draws.parameters.update({name: values for name, values in trend.parameters.items() if name in ("beta", "penalty")})
    note = (
        "The trend was fitted first, as if the plots were independent, so its coefficients and curves are given no "
        "intervals. For those, fit with trend='joint'."
    )
    return replace(draws, notes=[*draws.notes, note], faults=trend.faults + draws.faults)
