"""`fit`."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import fields, replace
from functools import wraps
from typing import Any, ParamSpec

import geopandas as gpd

from geonngp._docstrings import documented
from geonngp._errors import ConvergenceError, InputError, Notes, match_name, warn, whole
from geonngp._resources import one_blas_thread, thread_count
from geonngp.api._family import why_binomial
from geonngp.api._result import Fit
from geonngp.assessment._calibration import calibration_note
from geonngp.assessment._ceiling import with_ceiling
from geonngp.assessment._suitability import misfits
from geonngp.design._formula import parse_formulas
from geonngp.fitting._recipe import Recipe, with_settings
from geonngp.fitting._settings import Clash, Settings, check_settings
from geonngp.fitting._steps import Effort, fit_model
from geonngp.gis._points import Reading, load_points
from geonngp.model._priors import Priors
from geonngp.process._kernels import Kernel, as_kernel
from geonngp.selection._choice import Choice, choose, choose_form

Arguments = ParamSpec("Arguments")
_DRAWS = 500
_GIVEN = ContextVar[frozenset[str]]("given")


def _naming_given(function: Callable[Arguments, Fit]) -> Callable[Arguments, Fit]:
    """auto=True keeps an argument that was written even if it is the default, and only the call can tell that."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Fit:
        token = _GIVEN.set(frozenset(options) - ({"family"} if options.get("family") is None else set()))
        try:
            return function(*arguments, **options)
        finally:
            _GIVEN.reset(token)

    return call


@documented
@_naming_given
def fit(
    formula: str | Sequence[str],
    data: Any,
    *,
    auto: bool | None = None,
    rasters: Mapping[str, Any] | None = None,
    varying: Sequence[str] = ("Intercept",),
    crs: Any = None,
    project_to: Any = None,
    x: str | None = None,
    y: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    kernel: str | Kernel = "exponential",
    anisotropic: bool = False,
    neighbors: int = 15,
    ordering: str = "maximin",
    neighbor_rule: str = "nearest",
    reference: Any = None,
    family: str | None = None,
    trials: str | int | None = None,
    offset: str | float | None = None,
    error_sd: str | float | None = None,
    censored: str | None = None,
    time: str | None = None,
    dynamics: str = "autoregressive",
    along: str | None = None,
    shrink: bool = False,
    scales: int = 1,
    spread: str | None = None,
    trend: str = "joint",
    priors: Priors | None = None,
    standardize: bool = True,
    sampler: str = "block",
    draws: int | None = None,
    chains: int = 2,
    threads: int | None = None,
    scheduler: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a Bayesian regression whose level, and any other ``varying`` terms, change from place to place.

    Give ``auto=True`` unless you know which model you want.

    Parameters
    ----------
    auto
        Choose the response's form, the trend and the surface, by how well each predicts plots that it has not seen.
        Any argument that you give stays as it is. With False, the model is Gaussian unless you say otherwise.
    varying
        The terms whose coefficient is a surface, as ["Intercept", "ndvi"]. With [] the model is not spatial.
    project_to
        The CRS in which distances are taken, or "sphere". By default it is chosen.
    kernel
        How the correlation falls with distance: "exponential", "matern", Matern(nu), "gaussian", "spherical" or
        "damped_cosine".
    anisotropic
        Let the range depend on the direction.
    neighbors
        The earlier sites on which each site depends. More are nearer to the full Gaussian process, and slower.
    ordering
        Of the sites: "maximin", "x", "y", "x+y" or "random".
    neighbor_rule
        "nearest", or "stein" for a quarter of them further off.
    reference
        Points, or ReferenceGrid(n), on which the surface is built in place of the observed sites.
    family
        "gaussian", "student_t", "gamma", "beta", "tweedie", "hurdle", "binomial", "poisson" or "negative_binomial".
        Without a family or a transform it is Gaussian, unless that plainly does not suit the values.
    trials
        The binomial's number of trials: a column, an expression or a number.
    offset
        Added to the linear predictor, as "log(area)". Given likewise.
    error_sd
        Known measurement errors, on the model's scale. Given likewise.
    censored
        A column that is true, < or ND where the response is only an upper bound, and > where it is a lower one.
    time
        A column of periods, for Gaussian data whose sites are revisited.
    dynamics
        With time: "autoregressive" or "random_walk".
    along
        A column of numbers or dates, such as depth, along which the surface changes. Sites need not be revisited.
    shrink
        Pull the slopes toward zero by as much as the data suggest, so that they may be many.
    scales
        2 makes the level a short-range plus a long-range surface.
    spread
        What the size of the surface and of the noise changes with: "local", or terms as "~ elev".
    trend
        "first" fits the trend before the surface, which suits maps far from clustered plots.
    priors
        A Priors. Whatever it leaves out is scaled to the data.
    standardize
        Build varying coefficients on centred and scaled covariates.
    sampler
        "block", "sequential", "collapsed", "response" or "conjugate".
    draws
        Per chain, after warm-up. By default there are 500, from a run that is extended until it has converged. With a
        number the run has a fixed length, and if that is too short, the fit warns and marks all that it writes.
    chains
        Independent runs, whose agreement shows convergence. Threads beyond these cost memory, and are used only while
        the fit stays within half of it.
    scheduler
        A dask address, cluster or client, on which auto tries its candidates.
    seed
        The same seed gives the same draws, on any number of threads. By default it is random, and recorded.

    Returns
    -------
    Fit
        Print it for a summary and a verdict on convergence.

    Raises
    ------
    ConvergenceError
        If the chains have not converged after 64 sweeps for each draw. With auto, simpler models are tried first.

    Examples
    --------
    >>> plots, ndvi, truth = gn.simulate_landscape(200, seed=1)
    >>> fit = gn.fit("sqrt(biomass) ~ ndvi", plots, rasters={"ndvi": ndvi}, seed=1)
    >>> fit.converged
    True
    """
    count = _DRAWS if draws is None else whole(draws, "draws", 8, 10**7)
    effort = Effort(count, whole(chains, "chains", 1, 64), thread_count(threads), progress, draws is not None)
    arguments, notes = dict(locals()), Notes()
    if auto not in (True, False, None):
        raise InputError(f"auto={auto!r} cannot be used. Give True or False.")
    if scheduler is not None and not auto:
        raise InputError("scheduler= serves auto=True, which tries its candidates there. Leave it out.")
    recipe = checked_recipe(arguments)
    # BLAS's own threads would compete with the chains, and make the last digits depend on the machine's settings.
    with one_blas_thread():
        table = load_points(data, Reading(crs, x, y, layer, encoding, decimal), notes)
        recipe = with_columns_of(recipe, table)
        given = _GIVEN.get()
        if auto:
            fitted = _first_usable(table, choose(table, recipe, given, effort, scheduler), effort, notes)
        elif family is None and (auto is None or trials is not None):
            fitted = _in_a_suitable_family(table, recipe, given, effort, notes)
        else:
            fitted = _as_written(table, recipe, effort, notes)
        model = fitted._model
        model.notes.extend(calibration_note(model, *each) for each in fitted._assessment.calibrations.items())
        for doubt in (doubt for doubt in model.notes.doubts if doubt not in notes):
            warn(doubt)
        fitted._assessment.warn_of_chains()
    return fitted


def _as_written(table: gpd.GeoDataFrame, recipe: Recipe, effort: Effort, notes: Notes) -> Fit:
    fitted = _first_usable(table, Choice(recipe, [], [], []), effort, notes)
    for misfit in misfits(fitted._model):
        fitted._model.notes.doubt(f"The model {misfit}. Leave out any family or transform, and give auto=True.")
    return fitted


def _in_a_suitable_family(
    table: gpd.GeoDataFrame, recipe: Recipe, given: frozenset[str], effort: Effort, notes: Notes
) -> Fit:
    """Fit a Gaussian, unless the values plainly need another distribution."""
    if why := why_binomial(table, recipe):
        notes.note(f"{why}, so the family is binomial.")
        try:
            return _as_written(table, with_settings(recipe, family="binomial"), effort, notes)
        except Clash as error:
            raise InputError(
                f"{why}, and so binomial. But {error} Or for a Gaussian, give family='gaussian'."
            ) from None
    if any(each.transform != "identity" for each in parse_formulas(recipe.formula)):
        return _as_written(table, recipe, effort, notes)
    if recipe.extras["offset"] is not None:
        return _first_usable(table, choose_form(table, recipe, given, effort), effort, notes)
    fitted = _first_usable(table, Choice(recipe, [], [], []), effort, notes)
    if not (problems := list(misfits(fitted._model))):
        return fitted
    chosen = choose_form(table, recipe, given, effort)
    if (parse_formulas(chosen.recipe.formula), chosen.recipe.settings) == (
        parse_formulas(recipe.formula),
        recipe.settings,
    ):
        fitted._model.notes.doubt(f"The model {problems[0]}. Check its values, or try family='student_t'.")
        return fitted
    del fitted
    notes.note(f"A Gaussian {problems[0]}. To fit one all the same, give family='gaussian'.")
    return _first_usable(table, chosen, effort, notes)


def _first_usable(table: gpd.GeoDataFrame, chosen: Choice, effort: Effort, notes: Notes) -> Fit:
    """Fit the chosen model, and while its chains do not converge, each of its simpler forms in turn."""
    while True:
        own = Notes([*notes, *chosen.reasons], notes.doubts, quiet=True)
        fitted = Fit(replace(with_ceiling(fit_model(table, chosen.recipe, effort, own)), candidates=chosen.candidates))
        if fitted._assessment.usable:
            return fitted
        if not chosen.simpler:
            raise ConvergenceError(fitted._assessment.convergence[1], fitted)
        chosen = chosen.fallen_back()
        del fitted  # its surfaces may be gigabytes


def checked_recipe(arguments: dict[str, Any]) -> Recipe:
    """From all of `fit`'s arguments, checked as far as they can be without the data."""
    seed, priors = secrets.randbits(32) if arguments["seed"] is None else arguments["seed"], arguments["priors"]
    settings = Settings(**{each.name: arguments[each.name] for each in fields(Settings)})
    settings = check_settings(
        replace(settings, seed=seed, family="gaussian" if settings.family is None else settings.family)
    )
    kernel = as_kernel(arguments["kernel"])
    extras = {name: arguments[name] for name in ("trials", "offset", "error_sd")}
    parse_formulas(arguments["formula"])
    if not isinstance(priors, Priors | None):
        raise InputError("priors= must be a gn.Priors, as gn.Priors(tau2=gn.InverseGamma(2, 0.1)).")
    plain = {
        name: arguments[name]
        for name in ("formula", "rasters", "varying", "censored", "spread", "project_to", "reference")
    }
    return Recipe(**plain, extras=extras, settings=settings, kernel=kernel, priors=priors or Priors())


def with_columns_of(recipe: Recipe, table: gpd.GeoDataFrame) -> Recipe:
    """With the columns of time= and along= as the table spells them."""
    named = {axis: name for axis in ("time", "along") if (name := getattr(recipe.settings, axis)) is not None}
    if len(named) > 1:
        raise InputError("time= does not go with along=. Drop one of the two.")
    return with_settings(recipe, **{axis: match_name(name, table.columns, "column") for axis, name in named.items()})
