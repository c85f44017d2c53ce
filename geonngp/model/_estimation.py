"""Putting a model to its sampler: standardised terms, priors scaled to the data, and the choice of sampler."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.model._formula import INTERCEPT
from geonngp.model._model import Design, Model, Settings
from geonngp.model._sites import Layout
from geonngp.process._graph import build_graph
from geonngp.process._kernels import Kernel
from geonngp.sampling._block import BlockTarget
from geonngp.sampling._collapsed import CollapsedTarget
from geonngp.sampling._conjugate import sample_conjugate
from geonngp.sampling._dynamic import DYNAMICS, DynamicProblem, sample_dynamic
from geonngp.sampling._ensemble import sample_metropolis
from geonngp.sampling._families import FAMILIES
from geonngp.sampling._glm import GlmTarget
from geonngp.sampling._parameters import ParameterSpace, Scales
from geonngp.sampling._priors import Flat, Normal, Priors, per_name, refuse_unused
from geonngp.sampling._problem import Observations, Problem
from geonngp.sampling._response import ResponseTarget
from geonngp.sampling._runner import Draws, Job
from geonngp.sampling._sequential import sample_sequential

_LINK_SCALE = 2.0  # a large effect on the log or logit scale
_LINK_SLOPE_SD = 2.5  # per standard deviation of a covariate: it keeps a fit finite under separation


def plan_sampling(
    settings: Settings, design: Design, kernel: Kernel, layout: Layout, rows: Observations, priors: Priors
) -> tuple[Callable[[Job], Draws], Array]:
    """What to run, and the matrix that takes its standardised coefficients to the user's units."""
    if design.periods is not None:
        dynamic = dynamic_problem(settings, design, kernel, layout, rows, priors)
        return partial(sample_dynamic, settings.dynamics, dynamic), dynamic.to_user
    problem = static_problem(settings, design, kernel, layout, rows, priors)
    samplers: dict[str, Callable[[Job], Draws]] = {
        "block": partial(sample_metropolis, BlockTarget if problem.gaussian else GlmTarget, problem),
        "sequential": partial(sample_sequential, problem),
        "collapsed": partial(sample_metropolis, CollapsedTarget, problem),
        "response": partial(sample_metropolis, ResponseTarget, problem),
        "conjugate": partial(sample_conjugate, problem, priors),
    }
    return samplers[settings.sampler], problem.space.scales.to_user


def static_problem(
    settings: Settings, design: Design, kernel: Kernel, layout: Layout, rows: Observations, priors: Priors
) -> Problem:
    family = FAMILIES[settings.family]
    gaussian, outcomes = family.link == "identity", range(len(design.formulas))
    to_user = _standardiser(design, rows, design.varying, settings.standardize)
    rows = rows._replace(varying=rows.varying @ to_user)
    sizes = np.array([_residual_sd(rows.take(rows.outcome == k)) if gaussian else _LINK_SCALE for k in outcomes])
    owners = design.owners[design.varying]
    typical = np.array([np.sqrt(np.mean(z[rows.outcome == k] ** 2)) for z, k in zip(rows.varying.T, owners)])
    noisy = design.outcomes if gaussian else []
    scales = Scales(noisy, sizes[: len(noisy)], design.varying_terms, sizes[owners] / typical, to_user, *layout[2:])
    space = ParameterSpace(scales, priors, kernel, settings.anisotropic, family.dispersed)
    refuse_unused(priors, space.prior_fields() | {"beta"})
    return Problem(layout.graph, rows, space, family, *_beta_prior(design, rows, priors, gaussian))


def dynamic_problem(
    settings: Settings, design: Design, kernel: Kernel, layout: Layout, rows: Observations, priors: Priors
) -> DynamicProblem:
    assert design.periods is not None
    refuse_unused(priors, DYNAMICS[settings.dynamics].prior_fields - ({"nu"} if kernel.name != "matern" else set()))
    to_user = _standardiser(design, rows, list(range(len(design.terms))), settings.standardize)
    levels = np.bincount(rows.period, rows.response) / np.maximum(np.bincount(rows.period), 1)
    overall = _residual_sd(rows)
    within = np.array([max(_residual_sd(rows._replace(response=rows.response - levels[rows.period])), 0.05 * overall)])
    scales = Scales(design.outcomes, within, [INTERCEPT], within, np.eye(1), layout.spacing, layout.extent)
    prior = _beta_prior(design, rows, priors, gaussian=True)
    rows, labels = rows._replace(fixed=rows.fixed @ to_user), design.periods.labels()
    drift = overall / np.sqrt((rows.fixed**2).mean(axis=0))
    return DynamicProblem(layout.graph, rows, labels, design.terms, to_user, scales, drift, priors, kernel, *prior)


def _residual_sd(rows: Observations) -> float:
    used = rows.fixed[:, rows.fixed.any(axis=0)]
    basis = np.linalg.qr(used / np.linalg.norm(used, axis=0))[0]
    residuals = rows.response - basis @ (basis.T @ rows.response)
    return float(np.sqrt(residuals @ residuals / (len(residuals) - used.shape[1])))


def _standardiser(design: Design, rows: Observations, columns: list[int], standardize: bool) -> Array:
    """S for which these columns of X times S are scaled, and centred where their outcome's intercept is among them."""
    matrix, owners = np.eye(len(columns)), design.owners[columns]
    names = np.array([name for formula in design.formulas for name in formula.names])[columns]
    for k, column in enumerate(columns if standardize else []):
        if names[k] != INTERCEPT:
            values, intercept = (
                rows.fixed[rows.outcome == owners[k], column],
                (names == INTERCEPT) & (owners == owners[k]),
            )
            center = values.mean() * intercept.any()
            matrix[intercept, k] = -center
            matrix[:, k] /= np.sqrt(np.mean((values - center) ** 2))
    return matrix


def _beta_prior(design: Design, rows: Observations, priors: Priors, gaussian: bool) -> tuple[Array, Array]:
    means, precisions = np.zeros((2, len(design.terms)))
    for k, prior in enumerate(per_name(priors, "beta", design.terms)):
        if prior is None and not gaussian and design.terms[k] != INTERCEPT:
            prior = Normal(0.0, _LINK_SLOPE_SD / rows.fixed[:, k].std())
        if isinstance(prior, Normal):
            means[k], precisions[k] = prior.mean, prior.sd**-2.0
        elif not isinstance(prior, Flat | None):
            raise InputError(f"The prior {prior} on beta cannot be used. Give gn.Normal or gn.Flat.")
    return means, precisions


def with_prior_draws(model: Model) -> Model:
    """The model with draws of its covariance parameters from their prior, and β at zero."""
    sites = model.sites if model.design.periods else model.sites[:2]  # only a dynamic chain looks at its graph
    layout = Layout(build_graph(sites, 1)[0], model.rows.site, model.spacing, model.extent)
    parts, rng = (
        (model.settings, model.design, model.kernel, layout, model.rows, model.priors),
        np.random.default_rng(0),
    )
    if model.design.periods is None:
        draws = static_problem(*parts).space.prior_draws(rng)._asdict()
    else:
        draws = DYNAMICS[model.settings.dynamics](dynamic_problem(*parts), rng).prior_draws()
    draws["beta"] = np.zeros((len(draws["rate"]), *model.draws.parameters["beta"].shape[1:]))
    return replace(model, draws=replace(model.draws, chains=1, parameters=draws))
