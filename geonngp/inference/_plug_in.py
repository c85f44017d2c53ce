"""Plug-in cross-validation: a model is held at one θ, and fitted again without some rows in order to predict them.

The graph keeps every site, so a row that is held out is predicted by the same solve that fits the others.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from geonngp._resources import InPlace, checkpoint, progress_bar
from geonngp._types import Array, Rng
from geonngp.evaluate._scores import by_outcome_and_period
from geonngp.inference._local_spread import innovation_targets
from geonngp.inference._mixtures import Mixture
from geonngp.inference._sites import single_site
from geonngp.inference._trend_first import at_one_site, less_trend, surfaces_alone, without_surfaces
from geonngp.inference.kriging._scores import Observed, normal_chunks
from geonngp.inference.mcmc._modes import find_mode
from geonngp.inference.mcmc._runner import Job
from geonngp.inference.mcmc._samplers import block_target
from geonngp.inference.mcmc._target import color_gamma, triangular_solve
from geonngp.inference.mcmc.block._latent import BlockTarget
from geonngp.model._observations import Observations, trend_residuals
from geonngp.model.formula._design import Design
from geonngp.model.formula._expression import Values
from geonngp.model.formula._terms import LearningTarget
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.nngp._graph import Graph
from geonngp.nngp._search import unique_rows
from geonngp.predict._predictor import Estimand

FOLD_TREES = 60  # a fifth of a fit's: their noise costs a forest about a percent of its gain
_BATCHES, _LANES = 4, 16  # of draws for the variance of η: with 64, a 95% interval is off by under half a percent
_LEAST_REPLICATES, _REPLICATES_IN_ALL = 200, 400_000  # the error of a mean score is then about a thousandth
_WIDEST_EFFECT = 10.0  # in sds of the response, across a covariate's span: it stands in for a flat prior in a fold


class Conditional:
    """For a family that is not Gaussian, it is the normal that matches the posterior's moments."""

    def __init__(self, target: BlockTarget, parameters: Parameters, rng: Rng) -> None:
        self._target, self._state, self._rng = target, target.approximate(target.state(parameters, None), rng), rng
        self._gamma = color_gamma(self._state.root, np.zeros(target.basis.size))
        self.beta = target.basis.coefficients(self._gamma)

    def at(self, rows: Observations) -> tuple[Array, Array]:
        """Return the mean and the variance of η, at rows whose sites are in the graph."""
        basis, state, p = self._target.basis, self._state, self._target.basis.size
        others = self._target.field.rows(state.parameters, np.ones(len(rows.site)), rows)
        links = others.gather(state.stage.means)
        design = rows.fixed @ basis.transform - links[:, :p]
        mean = rows.offset + rows.fixed @ basis.origin + links[:, p] + design @ self._gamma
        variance = (triangular_solve(state.root[:p, :p], design.T, transposed=False) ** 2).sum(axis=0)
        for _ in range(_BATCHES if self._target.space.q or self._target.problem.grouped else 0):
            checkpoint()
            variance += (others.gather(state.stage.errors(_LANES, self._rng)[0]) ** 2).mean(axis=1) / _BATCHES
        return mean, variance


class PlugIn:
    """A model whose parts are held at ``modes``, or without these at the modes that are found from ``near``."""

    def __init__(
        self,
        structure: Static | Joined,
        graph: Graph,
        trend_first: bool,
        seed: int,
        modes: list[Parameters] | None = None,
        near: dict[str, Array] | None = None,
    ) -> None:
        self.structure, self._graph, self._parts, self._trend = structure, graph, structure.parts, None
        self.seed, self._job, self._known = seed, Job(0, 0, seed, InPlace(), progress_bar(False, "")), near or {}
        self.near: dict[str, Array] = {}  # where it ended, for the next model to start from
        if trend_first:
            assert isinstance(structure, Static)
            plain = Static(without_surfaces(structure))
            self._trend = plain, self._mode("trend", plain, single_site())
            self._parts = [surfaces_alone(structure, self._fitted(*self._trend, single_site(), plain.model.rows).beta)]
        self.modes = modes or [self._mode(str(k), part, graph) for k, part in enumerate(self._parts)]

    @property
    def dimension(self) -> int:
        return sum(part.space.dimension for part in self.structure.parts)

    def log_likelihood(self) -> float:
        """Return the log-likelihood of all rows, with β and the surfaces integrated out, or NaN if it has no closed
        form.
        """
        problem = self._parts[0].problem(self._graph)
        return block_target(problem).state(self.modes[0], None).log_likelihood if problem.family.gaussian else np.nan

    def _mode(self, role: str, part: Static, graph: Graph) -> Parameters:
        known = {name.removeprefix(f"{role} "): own for name, own in self._known.items() if name.startswith(f"{role} ")}
        mode = find_mode(block_target, part.problem(graph), self._job, part.space.start_near(known))
        self.near |= {f"{role} {name}": own for name, own in part.space.by_name(mode.pop("point")).items()}
        return mode

    def _fitted(self, part: Static, mode: Parameters, graph: Graph, rows: Observations) -> Conditional:
        whole = part.problem(graph)
        weak = np.ptp(whole.rows.fixed, axis=0) / (_WIDEST_EFFECT * whole.family.rough_eta(whole.rows).std())
        weak[[k for each in whole.penalties for k in each.columns]] = 0
        problem = replace(
            whole,
            rows=part.standardised(rows),
            beta_precision=np.where(whole.beta_precision > 0, whole.beta_precision, weak**2),
        )
        return Conditional(block_target(problem), mode, self._job.generator(1))

    def _predicted(self, rows: Observations, held: Array) -> Array:
        """Return η's means and variances at the held rows, as (2, parts, rows)."""
        if self._trend is not None:
            rows = less_trend(rows, self._fitted(*self._trend, single_site(), at_one_site(rows.take(~held))).beta)
        pairs = self.structure.part_rows(rows.take(~held), rows.take(held))
        found = [
            self._fitted(part, mode, self._graph, fitted).at(part.standardised(new))
            for part, mode, (fitted, new) in zip(self._parts, self.modes, pairs)
        ]
        return np.array(found).transpose(1, 0, 2)

    def held_out(self, rows: Observations, held: Array) -> Iterator[tuple[Array, Mixture]]:
        """Yield batches of the held rows, by position, with their distributions from a fit to the others.

        ``rows`` are the model's own, with any column learnt anew.
        """
        predicted, mode, test = self._predicted(rows, held), self.modes[-1], rows.take(held)
        predicted = predicted if len(self._parts) > 1 else predicted[:, 0]
        replicates = max(_LEAST_REPLICATES, _REPLICATES_IN_ALL // len(held))
        for (outcome, _), own in by_outcome_and_period(test.outcome, test.period).items():
            theta = dict(self._parts[-1].theta(mode.stacked(), outcome, 0))
            if "spread" in mode:
                theta["noise"] = theta["noise"] * np.exp(2 * test.spread[own] @ mode["spread"])[:, None]
            observed = Observed(test.site[own], test.take(own), self.structure.model.families[outcome], theta)
            means, variances = predicted[..., own]
            walk = partial(normal_chunks, means=means, variances=variances, replicates=replicates)
            yield np.flatnonzero(held)[own], Mixture(observed, walk, Estimand(), replicates=replicates)


class Folds:
    """Predicts any fold of a `PlugIn`'s rows. Choosing, stacking and validating all go through it.

    What a term learns from the response is learnt again without the fold. ``values`` and ``points`` are those of the
    model's rows. Models with the same trend may share their ``forests``, which are kept there by fold.
    """

    def __init__(
        self, model: PlugIn, design: Design, values: Values, points: Array, forests: dict[bytes, Array] | None = None
    ) -> None:
        self.model, self._design, self._values, self._points = model, design, values, points
        self._forests = {} if forests is None else forests

    @cached_property
    def _plain(self) -> PlugIn:
        structure = self.model.structure
        return PlugIn(type(structure)(without_surfaces(structure)), single_site(), False, self.model.seed)

    def process(self, held: Array) -> Iterator[tuple[Array, Mixture]]:
        """Yield batches of the held rows, by position, with their distributions from a fit to the others."""
        return self.model.held_out(self._relearnt(held), held)

    def regression(self, held: Array) -> Iterator[tuple[Array, Mixture]]:
        """Yield the same batches from the model without its surfaces."""
        return self._plain.held_out(at_one_site(self._relearnt(held)), held)

    def __call__(self, held: Array) -> Iterator[tuple[Array, Mixture, Mixture]]:
        return ((rows, ours, plain) for (rows, ours), (_, plain) in zip(self.process(held), self.regression(held)))

    def _relearnt(self, held: Array) -> Observations:
        rows, design = self.model.structure.model.rows, self._design
        if any(formula.forest_count for formula in design.formulas):
            if (key := held.tobytes()) not in self._forests:
                self._forests[key] = self._with_new_forests(~held)
            rows = rows._replace(fixed=self._forests[key], varying=self._forests[key][:, design.varying])
        if design.spread is None or design.spread.formula:
            return rows
        spread, found, rng = replace(design.spread), np.empty(rows.spread.shape), self._generator()
        learning = innovation_targets(design, rows.take(~held), self._points[~held], rng, FOLD_TREES)
        found[~held] = spread.learn_local(self._values_at(~held), self._points[~held], learning)
        found[held] = spread.design(self._values_at(held), self._points[held])
        return rows._replace(spread=np.nan_to_num(found))

    def _with_new_forests(self, train: Array) -> Array:
        """Return X, with the forests grown anew on the ``train`` rows."""
        model, rng = self.model.structure.model, self._generator()
        fixed = model.rows.fixed.copy()
        for k, formula in enumerate(self._design.formulas):
            if formula.forest_count:
                own, columns = model.rows.outcome == k, np.flatnonzero(model.owners == k)[-formula.forest_count :]
                plain = model.plain_rows.take(own & train)
                plain.fixed[:, columns] = 0
                target = trend_residuals(plain, model.families[k].rough_eta(plain) - plain.offset)
                learning = LearningTarget(target, unique_rows(self._points[own & train])[2], rng, FOLD_TREES)
                fixed[np.ix_(own, columns)] = formula.relearn(self._values_at(own), train[own], learning)
        return fixed

    def _values_at(self, rows: Array) -> Values:
        return {name: each[rows] for name, each in self._values.items()}

    def _generator(self) -> Rng:
        return np.random.default_rng([self.model.seed, 16])
