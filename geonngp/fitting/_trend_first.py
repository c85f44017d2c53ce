"""trend="first": the trend from a fit without a surface, and then the surfaces from what it leaves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geonngp.model._priors import Normal
from geonngp.model.structures._static import Static
from geonngp.model.structures._structure import Structure
from geonngp.process._graph import Graph
from geonngp.sampling._runner import Draws

_HELD = (
    1e-4  # the prior sd of a varying term's constant part in the second fit, in sds of the response per sd of the term
)
_SPATIAL = dict.fromkeys(("tau2", "K", "phi", "range", "nu", "spread"))


def sample_trend_first(
    sample: Callable[[Structure, Graph], Draws], structure: Static, graph: Graph, single: Graph
) -> Draws:
    """``single`` is the graph of a model without a surface."""
    spec, rows = structure.spec, structure.spec.rows
    of_terms, of_surfaces = spec.variance_priors()
    flat = rows._replace(site=0 * rows.site, varying=rows.varying[:, :0], spread=rows.spread[:, :0])
    priors = replace(spec.priors, sigma2=of_terms or None, **_SPATIAL)
    plain = replace(spec, rows=flat, varying=[], priors=priors, anisotropic=False, scales=1, spread_terms=[])
    trend = sample(Static(plain), single)
    sizes = spec.families[0].rough_eta(rows).std() / np.sqrt((rows.varying**2).mean(axis=0))
    rest = replace(
        spec,
        rows=rows._replace(fixed=rows.varying, offset=rows.fixed @ trend.parameters["beta"].mean(axis=0)),
        terms=spec.varying_terms,
        intercepts=spec.intercepts[spec.varying],
        owners=spec.owners[spec.varying],
        varying=list(range(len(spec.varying))),
        priors=replace(spec.priors, beta=[Normal(0, _HELD * size) for size in sizes], sigma2=of_surfaces),
        penalties=[],
        to_user=structure.to_user,
    )
    draws = sample(Static(rest), graph)
    draws.parameters.update({name: values for name, values in trend.parameters.items() if name in ("beta", "penalty")})
    note = (
        "The trend was fitted first, as if the plots were independent. So the intervals of its coefficients and curves "
        "are too narrow. Those of predictions rest on the surface and the noise, and are hardly affected."
    )
    return replace(draws, notes=[*draws.notes, note], faults=trend.faults + draws.faults)
