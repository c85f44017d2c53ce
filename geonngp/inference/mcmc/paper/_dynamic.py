"""What the Gibbs samplers of the dynamic models share.

The data pin down sums, such as β_t plus the level of the surface, far better than their parts. So each part is drawn
with the sum held fixed, and the other part takes up the change.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._runner import Draws, Job, Run
from geonngp.inference.mcmc._warmup import AdaptiveChain, adapt
from geonngp.inference.mcmc.paper._innovations import Innovations, find_links
from geonngp.inference.mcmc.paper._path import Path, Quadratic, drift_energy, steps_energy
from geonngp.inference.mcmc.proposals._walk import Walk, Walks
from geonngp.model.parameters._scalar import LIMIT, Scalar
from geonngp.model.structures._dynamic import Dynamic
from geonngp.nngp._graph import Graph
from geonngp.nngp._jit import compiled

_LEAST_DRIFT = 1e-10  # of the data's variance: below it, rounding swamps the level of β in the path's factorisation
_PILOT = 400  # sweeps, once to reach the posterior and once to measure the mixing
FIRST_STEP = 0.2  # of a walk in θ's coordinates, before it adapts
CHEAP_STEPS, EXPENSIVE_STEPS = 3, 2  # of a walk in each sweep, since the rest of the sweep costs more
_APART = 1.0  # in θ's coordinates: a factor of up to e either way


@compiled
def residuals_of(
    site: Array, period: Array, y: Array, fixed: Array, beta: Array, lasting: Array, surface: Array
) -> Array:
    out = np.empty(len(y))
    for row in range(len(y)):
        value = y[row] - lasting[site[row]] - surface[site[row], period[row]]
        for j in range(fixed.shape[1]):
            value -= fixed[row, j] * beta[period[row], j]
        out[row] = value
    return out


@compiled
def add_normal_equations(period: Array, fixed: Array, precisions: Array, y: Array, grams: Array, pulls: Array) -> None:
    """Add each period's X'HX and X'Hy."""
    for row in range(len(y)):
        for j in range(fixed.shape[1]):
            weighted = precisions[row] * fixed[row, j]
            pulls[period[row], j] += weighted * y[row]
            for k in range(fixed.shape[1]):
                grams[period[row], j, k] += weighted * fixed[row, k]


def sample_dynamic(
    kind: Callable[[Any, Graph, Rng], "DynamicChain"], structure: Dynamic, graph: Graph, job: Job
) -> Draws:
    chains = [kind(structure, graph, job.generator(1, number)) for number in range(job.chains)]
    sweeps = adapt(chains, job, _PILOT, _PILOT, chains[0].most_sweeps)
    return Run(structure, chains, job, sweeps, (structure.field_count, len(graph))).draws()


class DynamicChain(AdaptiveChain):
    most_sweeps: ClassVar[int]  # per draw
    _innovations: Innovations

    def __init__(self, problem: Dynamic, graph: Graph, rng: Rng) -> None:
        rows, n, count, noise = problem.rows, len(graph), len(problem.model.periods), problem.noise_priors
        self._problem, self._graph, self._rng, self._links = problem, graph, rng, find_links(graph)
        self._beta_mean, self._beta_precision = problem.model.beta_prior()  # of the first period, in the user's units
        self._cell, self._shape = rows.site * count + rows.period, (n, count)
        self._surface, self._lasting = np.zeros(self._shape), np.zeros(n)
        self._beta = np.tile(np.linalg.lstsq(rows.fixed, rows.response)[0], (count, 1))
        self._carried = (
            np.column_stack([np.bincount(rows.site, x) for x in rows.fixed.T]) / np.bincount(rows.site)[:, None]
        )
        changing = rows.fixed - self._carried[rows.site]  # what of X changes at a site from time to time
        self._uncarried = changing if np.abs(changing).max() > 1e-10 else None
        visits = np.bincount(self._cell, minlength=n * count).reshape(self._shape)
        self._per_visit = 1 / np.maximum(visits, 1)

        self._noise_priors, self._group = noise, rows.period * (len(noise) > 1)
        self._group_rows = np.bincount(self._group, minlength=len(noise))
        self._group_cells = np.bincount(self._group, self._per_visit.ravel()[self._cell], len(noise))
        self._noise_point = self._apart(np.array([each.start() for each in noise]))
        self._noise_walks = [Walks(len(noise)) for _ in range(3)]
        self._drift_priors = problem.drift_priors
        self._drift_point = self._apart(np.array([each.start() for each in self._drift_priors]))
        self._drift_walk = Walk(FIRST_STEP * np.eye(len(self._drift_priors)))

    def _apart(self, point: Array) -> Array:
        """Start each chain somewhere else, so that R-hat can show when they have not met."""
        return point + self._rng.uniform(-_APART, _APART, point.shape)

    @property
    def _noise(self) -> Array:
        return _values(self._noise_priors, self._noise_point)

    def _drift(self, point: Array) -> Array:
        """Return the variance of a step of the standardised β."""
        variances = _values(self._drift_priors, point) / self._problem.to_user.diagonal() ** 2
        return np.maximum(variances, _LEAST_DRIFT * self._problem.drift_scales**2)

    def _precisions(self) -> Array:
        noise = self._noise
        return 1 / ((noise if len(noise) == 1 else noise[self._group]) + self._problem.rows.error_variance)

    def _residuals(self) -> Array:
        rows = self._problem.rows
        return residuals_of(rows.site, rows.period, rows.response, rows.fixed, self._beta, self._lasting, self._surface)

    def _by_cell(self, values: Array) -> Array:
        return np.bincount(self._cell, values, self._surface.size).reshape(self._shape)

    def _update_surface(self, adapt: bool) -> None:
        precisions, white = self._precisions(), self._innovations.whiten(self._surface)
        weights = self._by_cell(precisions)
        pulls = self._by_cell(precisions * self._residuals()) + weights * self._surface
        self._innovations.update_series(self._surface, white, weights, pulls, self._rng.standard_normal(self._shape))
        if any(each.free for each in self._noise_priors):
            residuals, groups = self._residuals(), len(self._noise_priors)
            self._update_noise(residuals, np.zeros(groups, bool), white, self._noise_walks[0], adapt)
            for parity, walks in zip(range(groups), self._noise_walks[1:]):  # adjacent periods share an innovation
                self._update_noise(residuals, np.arange(groups) % 2 == parity, white, walks, adapt)

    def _update_noise(self, residuals: Array, stretched: Array, white: Array, walks: Walks, adapt: bool) -> None:
        """Walk in τ². In the ``stretched`` groups the surface moves too, so that the residuals keep their size in τ."""
        groups, errors, before = len(stretched), self._problem.rows.error_variance, self._noise
        stretching, known_errors = bool(stretched.any()), bool(errors.any())

        def by_group(values: Array) -> Array:
            return values.sum(keepdims=True) if groups == 1 else np.bincount(self._group, values, groups)

        def by_innovation(first: Array, second: Array) -> Array:
            sums = np.einsum("nt,nt->t", first, second)
            return sums.sum(keepdims=True) if groups == 1 else sums + np.append(sums[1:], 0)

        squares, shift = by_group(residuals**2), np.zeros(1)
        shifts = cross = square = np.zeros(groups)
        if stretching:
            moved = self._by_cell(residuals) * (self._per_visit * stretched)
            shift, response = moved.ravel()[self._cell], self._innovations.whiten(moved)
            shifts = by_group(shift**2)  # also Σ shift · residual, as a cell's shift is its mean residual
            cross, square = by_innovation(white, response), by_innovation(response, response)

        def density(point: Array) -> Array:
            noise = _values(self._noise_priors, point)
            ratio = np.where(stretched, np.sqrt(noise / before), 1.0)
            step = 1 - ratio
            if known_errors:
                variances = noise[self._group] + errors
                energy = by_group((residuals - step[self._group] * shift) ** 2 / variances + np.log(variances))
            else:
                energy = (squares + step * (step - 2) * shifts) / noise + self._group_rows * np.log(noise)
            energy += 2 * step * cross + step**2 * square
            return _log_priors(self._noise_priors, point) + self._group_cells * np.log(ratio) - 0.5 * energy

        self._noise_point = walks.advance(
            self._noise_point, density, stretched | (not stretching), CHEAP_STEPS, self._rng, adapt
        )
        if stretching:
            step = 1 - np.where(stretched, np.sqrt(self._noise / before), 1.0)
            self._surface += step * moved
            if groups > 1:  # another stretch follows
                residuals -= step[self._group] * shift
                white += response * (step + np.append(0, step[:-1]))

    def _data_energy(self, design: Array | None) -> Quadratic:
        """Return β's energy, when only ``design`` · β changes the fitted values.

        It includes the first period's prior.
        """
        rows, problem, (count, p) = self._problem.rows, self._problem, self._beta.shape
        diagonal, pull = np.zeros((count, p, p)), np.zeros((count, p))
        if design is not None:
            add_normal_equations(rows.period, design, self._precisions(), self._residuals(), diagonal, pull)
        pull += np.einsum("tjk,tk->tj", diagonal, self._beta)
        diagonal[0] += problem.to_user.T * self._beta_precision @ problem.to_user
        pull[0] += problem.to_user.T @ (self._beta_precision * self._beta_mean)
        return Quadratic(diagonal, np.zeros((count - 1, p, p)), pull, 0.0)

    def _surface_energy(self, innovations: Innovations, total: Array) -> Quadratic:
        """Return β's energy, when the surface is ``total`` less the part of Xβ that it carries."""
        white, own = innovations.whiten(total), innovations.roots.shape[2]
        design = np.array([innovations.spatial(np.repeat(x[:, None], own, axis=1)) for x in self._carried.T])
        grams = np.broadcast_to(np.einsum("jnt,knt->tjk", design, design), (total.shape[1], len(design), len(design)))
        pulls = white.T @ design[..., 0].T if own == 1 else np.einsum("jnt,nt->tj", design, white)
        log_determinant = np.log(innovations.roots[:, -1]).sum() * total.shape[1] / own
        log_determinant += len(total) * np.log(innovations.first)
        constant = float(np.vdot(white, white) - 2 * log_determinant)
        return steps_energy(grams, pulls, constant, innovations.rho, innovations.first)

    def _update_path(self, adapt: bool, update_process: Callable[[Array, Quadratic], Quadratic]) -> None:
        """Draw β in all periods.

        ``update_process`` may move the surface's parameters with β integrated out, and returns its energy.
        """
        count, rng = len(self._beta), self._rng
        total, data = self._surface + self._carried @ self._beta.T, self._data_energy(self._uncarried)
        known = data.plus(update_process(total, data.plus(drift_energy(self._drift(self._drift_point), count))))

        def density(point: Array) -> float:
            path = Path(known.plus(drift_energy(self._drift(point), count)))
            return path.log_integral + _log_priors(self._drift_priors, point).sum()

        if any(each.free for each in self._drift_priors):
            self._drift_point = self._drift_walk.advance(self._drift_point, density, EXPENSIVE_STEPS, rng, adapt)
        drift = drift_energy(self._drift(self._drift_point), count)
        self._beta = Path(known.plus(drift)).draw(rng)
        self._surface = total - self._carried @ self._beta.T
        self._beta = Path(self._data_energy(self._problem.rows.fixed).plus(drift)).draw(rng)

    def fields(self) -> Array:
        """Return the surfaces of unit variance from which predictions are made, (factors, sites)."""
        raise NotImplementedError

    def _process_record(self) -> dict[str, Array]:
        raise NotImplementedError

    def monitor(self) -> Array:
        parts = self._process_record()
        return np.concatenate([self._noise_point, self._beta.mean(axis=0), *map(np.log, (parts["sd"], parts["rate"]))])

    def record(self, with_fields: bool) -> tuple[dict[str, Array], Array | None]:
        drift = _values(self._drift_priors, self._drift_point)
        record = {"beta": self._beta @ self._problem.to_user.T, "noise": self._noise, "drift": drift}
        return record | self._process_record(), self.fields() if with_fields else None


def _each(scalars: Sequence[Scalar], function: Callable[[Scalar, Array], Array], point: Array) -> Array:
    point = np.clip(point, -LIMIT, LIMIT)
    if all(each is scalars[0] for each in scalars):
        return function(scalars[0], point)
    return np.concatenate([function(each, point[k : k + 1]) for k, each in enumerate(scalars)])


def _values(scalars: Sequence[Scalar], point: Array) -> Array:
    return _each(scalars, Scalar.value, point)


def _log_priors(scalars: Sequence[Scalar], point: Array) -> Array:
    return np.where(np.abs(point) < LIMIT, _each(scalars, Scalar.log_prior, point), -np.inf)
