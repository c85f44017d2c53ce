"""Stick-breaking (Connor and Mosimann 1969): each step takes its share of what the earlier ones have left.

The likelihood is a product over the steps, so each is fitted alone, to the rows that reach it. All have the same terms.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes
from geonngp._resources import InPlace, progress_bar
from geonngp._types import Array
from geonngp.inference._fitting import arrange, fit_dataset
from geonngp.inference._predictor import PosteriorPredictor
from geonngp.inference.mcmc._modes import find_mode
from geonngp.inference.mcmc._runner import Job
from geonngp.inference.mcmc._samplers import block_target
from geonngp.io._projection import choose_projection
from geonngp.model._options import Options
from geonngp.model.data._dataset import Dataset, read_dataset
from geonngp.model.data._locations import merge_locations
from geonngp.model.families._family import is_constant
from geonngp.model.formula._formula import parse_formulas
from geonngp.model.parameters._priors import Fixed, Priors
from geonngp.model.structures._static import Static

_LEAST_PLACES = 3  # that a step needs for a surface


def broken_stick(shares: Array) -> Array:
    """Return the parts of a whole of 1, from each step's share of the rest. Both run along the first axis."""
    left = np.cumprod(1 - shares, axis=0)
    return np.concatenate([shares[:1], shares[1:] * left[:-1], left[-1:]])


def stick_shares(parts: Array) -> Array:
    """Undo `broken_stick`. A share of nothing is NaN."""
    with np.errstate(invalid="ignore"):
        return (parts / np.cumsum(parts[::-1], axis=0)[::-1])[:-1]


class Step(NamedTuple):
    process: PosteriorPredictor
    positions: Array  # of its rows in the table


class StepFitter:
    """It reads the plots once, with the first step's response in the ``table``. ``subject`` is for messages.

    For the ``best`` map, slopes are shrunk where that is needed, and chains that do not converge lose their surface.
    """

    def __init__(
        self, table: gpd.GeoDataFrame, options: Options, given: Collection[str], best: bool, subject: str, notes: Notes
    ) -> None:
        (formula,) = parse_formulas(options.formula)
        refused = [f"{name}=" for name in (*options.extras, "censored", "spread") if getattr(options, name) is not None]
        if refused := refused + ["forest()"] * formula.forest_count:
            raise InputError(f"{subject} does not go with {refused[0]}. Leave that out.")
        self._table, self._best, self._notes = table, best, notes
        self.options = replace(options, shrink=True) if best and "shrink" not in given else options
        self.data = read_dataset(table, self.options, notes)
        self._projection = choose_projection(self.data.points, table.crs, options.project_to, notes)

    def _narrowed(self, response: Array, options: Options, text: str | None) -> tuple[Dataset, Options]:
        whole, reached = self.data, np.isfinite(response)
        data, design = whole._replace(rows=whole.rows._replace(response=response)).take(reached), whole.design
        design = replace(design, term_sds=whole.rows.fixed.std(axis=0).tolist())
        if text is not None:
            design = replace(design, formulas=[design.formulas[0].with_response(text)])
        plain = design.plain(data.rows).fixed
        lost = (
            np.linalg.matrix_rank(plain) < min(plain.any(axis=0).sum(), len(plain) - 2)
            or len(plain) < plain.shape[1] + 2
        )
        if options.likelihood.slope_sd is None and (
            lost or (is_constant(plain) > is_constant(design.plain(whole.rows).fixed)).any()
        ):
            design, options = replace(design, shrink=True), replace(options, shrink=True)
        idle = is_constant(data.rows.varying) > is_constant(whole.rows.varying)
        data = data._replace(design=design)
        few = (
            len(merge_locations(self._projection.forward(data.points, self._table.crs), self._table.crs is None)[0])
            < _LEAST_PLACES
            and not reached.all()
        )
        return _without_surface(data, options) if few or idle.any() else (data, options)

    def fit(self, number: int, label: str, response: Array, hold: bool = False, text: str | None = None) -> Step:
        """Fit one step to a ``response`` for each row, which is NaN in the rows that do not reach it.

        With ``hold``, the variances and the range are held at their mode. ``text`` is a new left side of the formula.
        """
        seed = (
            int(np.random.default_rng([self.options.seed, 40, number]).integers(2**62)) if number else self.options.seed
        )
        data, options = self._narrowed(response, replace(self.options, seed=seed), text)
        step = self._fitted(data, options, hold)
        if self._best and not step.process.usable and data.design.varying and options.along is options.time is None:
            step = self._fitted(*_without_surface(data, options), hold)
            self._notes.note(
                f"For {label!r} the chains did not converge, so it fell back to a model without a surface."
            )
        for note in step.process.data.notes if not hold else ():
            self._notes.note(f"For {label!r}: {note}" if label else note)
        return step

    def _fitted(self, data: Dataset, options: Options, hold: bool) -> Step:
        options = replace(options, priors=self._modes(data, options)) if hold else options
        posterior, positions = fit_dataset(data, self._table, self._projection, options, Notes(quiet=True))
        return Step(PosteriorPredictor(posterior), positions)

    def _modes(self, data: Dataset, options: Options) -> Priors:
        """Return priors that fix θ at its mode (empirical Bayes), for shrunk slopes and at most one surface."""
        points = self._projection.forward(data.points, self._table.crs)
        structure, graph, _ = arrange(data, points, options, self._table.crs is None, Notes())
        assert isinstance(structure, Static)
        job = Job(0, 0, options.seed, InPlace(), progress_bar(False, ""))
        mode = find_mode(block_target, structure.problem(graph), job)
        priors = Priors(sigma2={"slopes": Fixed(float(mode["penalty"][0]))} if "penalty" in mode else None)
        if not data.design.varying:
            return priors
        return replace(priors, K=Fixed(float(mode["loading"][0, 0] ** 2)), phi=Fixed(float(mode["rate"][0])))


def _without_surface(data: Dataset, options: Options) -> tuple[Dataset, Options]:
    rows, design = data.rows._replace(varying=data.rows.varying[:, :0]), replace(data.design, varying=[], along=None)
    plain = replace(options, varying=[], along=None, anisotropic=False, scales=1, reference=None, sampler="block")
    priors = Priors(beta=options.priors.beta, tau2=options.priors.tau2)
    return data._replace(rows=rows, design=design, along=None), replace(plain, priors=priors)
