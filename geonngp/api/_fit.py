"""`fit`."""

import inspect
from collections.abc import Callable
from functools import update_wrapper
from typing import ParamSpec

from geonngp._docstrings import documented
from geonngp._errors import ConvergenceError, Notes, warn
from geonngp._resources import one_blas_thread
from geonngp.api._result import Fit
from geonngp.inference.selection._defaults import fit_predictor
from geonngp.io._points import load_points
from geonngp.model._options import Options, stated

Arguments = ParamSpec("Arguments")
Fitter = Callable[[Options, frozenset[str]], Fit]


def _called_as(options: Callable[Arguments, Options]) -> Callable[[Fitter], Callable[Arguments, Fit]]:
    """Give a function the signature of `Options`. It gets that value, and the names of the arguments written."""
    signature = inspect.signature(options).replace(return_annotation=Fit)

    def decorate(function: Fitter) -> Callable[Arguments, Fit]:
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Fit:
            signature.bind(*arguments, **named)  # so that a wrong name is reported without ours
            return function(options(*arguments, **named), stated(named))

        update_wrapper(call, function)
        call.__signature__ = signature  # type: ignore[attr-defined]
        return call

    return decorate


@documented
@_called_as(Options)
def fit(written: Options, given: frozenset[str]) -> Fit:
    """Fit the best map that the plots allow, or a Bayesian spatial regression as you write it.

    A call that states no part of the model gets the best map: a spatial process, stacked with forests. A transform, a
    curve, a group or any model argument makes it a regression as written, whose ``varying`` terms change with place.

    Parameters
    ----------
    auto
        True gives the best map, and keeps any argument that you give. False gives the model as written, which is
        Gaussian unless you say otherwise.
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
        Without a family or a transform it is Gaussian, unless that plainly does not suit the values. For classes,
        "categorical" or "ordinal"; text is categorical by itself. These two leave the choice of the best map open.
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
    options, notes = written.checked(), Notes()
    # BLAS's own threads would compete with the chains, and make the last digits depend on the machine's settings.
    with one_blas_thread():
        table = load_points(written.data, options.reading, notes)
        predictor = fit_predictor(table, options.spelt_as(table.columns), given, written.scheduler, notes)
        fitted = Fit(predictor)
        if not fitted._processes.usable:
            raise ConvergenceError(fitted._processes.convergence[1], fitted)
        for warning in (warning for warning in predictor.data.notes.warned if warning not in notes):
            warn(warning)
        fitted._processes.warn_of_chains()
    return fitted
