"""`fit`."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from geonngp._errors import InputError, Notes, match_name, whole
from geonngp._resources import thread_count
from geonngp.api._result import Fit
from geonngp.design._formula import parse_formulas
from geonngp.fitting._settings import Settings, check_settings
from geonngp.fitting._steps import Effort, Sources, fit_model
from geonngp.gis._points import Reading, load_points
from geonngp.model._priors import Priors
from geonngp.process._kernels import Kernel, as_kernel


def fit(
    formula: str | Sequence[str],
    data: Any,
    *,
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
    family: str = "gaussian",
    trials: str | int | None = None,
    offset: str | float | None = None,
    error_sd: str | float | None = None,
    censored: str | None = None,
    time: str | None = None,
    dynamics: str = "autoregressive",
    shrink: bool = False,
    scales: int = 1,
    spread: str | None = None,
    trend: str = "joint",
    priors: Priors | None = None,
    standardize: bool = True,
    sampler: str = "block",
    draws: int = 500,
    chains: int = 2,
    threads: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a Bayesian regression whose intercept, and any other ``varying`` terms, change from place to place.

    ``formula`` is like ``"sqrt(biomass) ~ ndvi"``, or a list for several outcomes. ``data`` is a GeoDataFrame, a
    DataFrame or a file, read as by `read_points`. ``rasters`` gives covariates by name, as paths, DataArrays or
    `Raster`. There is nothing to tune, and the same ``seed`` gives the same draws on any number of ``threads``.
    The reference page of the manual describes every argument.
    """
    seed = secrets.randbits(32) if seed is None else seed
    effort = Effort(whole(draws, "draws", 8, 10**7), whole(chains, "chains", 1, 64), thread_count(threads), progress)
    settings = Settings(
        family,
        anisotropic,
        neighbors,
        ordering,
        neighbor_rule,
        standardize,
        sampler,
        time,
        dynamics,
        seed,
        shrink,
        scales,
        trend,
    )
    settings, kernel, notes = check_settings(settings), as_kernel(kernel), Notes()
    extras = {"trials": trials, "offset": offset, "error_sd": error_sd}
    sources = Sources(parse_formulas(formula), rasters, varying, extras, censored, spread, project_to, reference)
    if not isinstance(priors, Priors | None):
        raise InputError("priors= must be a gn.Priors, as gn.Priors(tau2=gn.InverseGamma(2, 0.1)).")
    # BLAS's own threads would compete with the chains, and make the last digits depend on the machine's settings.
    with threadpool_limits(1, "blas"):
        table = load_points(data, Reading(crs, x, y, layer, encoding, decimal), notes)
        settings = replace(settings, time=None if time is None else match_name(time, table.columns, "column"))
        fitted = Fit(fit_model(table, sources, settings, kernel, priors or Priors(), effort, notes))
    fitted._assessment.warn()
    return fitted
