"""Many values of θ for a small Gaussian model at once, as one system of unconnected copies of its sites.

With few sites an evaluation is mostly Python, and here all the copies share that.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.linalg._rows import Rows
from geonngp.linalg._solver import System
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Problem
from geonngp.model._trend import widths
from geonngp.process._precision import Precision
from geonngp.process._weights import MANY_SITES, Neighborhood, neighbor_weights

_FEWEST_COPIES, _MOST_COLUMNS = 3, 16  # beyond either, the kernels outweigh Python
_TOLERANCE = 1e-4  # of M's squared error, summed over the copies: so small that none feels which others are there


class Evaluations(NamedTuple):
    """With a leading axis of θ."""

    log_likelihood: Array  # of θ and u
    beta: Array
    fields: Array  # (q, sites)


def _copies(problem: Problem) -> int:
    """Too few for the kernels of large fits, which would have to be compiled too."""
    return (MANY_SITES - 1) // max(len(problem.graph), len(problem.rows.site) // 2)


class Batch:
    """``data`` and ``prior_gram`` are the target's."""

    def __init__(
        self,
        problem: Problem,
        pattern: Array,
        data: Callable[[Parameters], Any],
        prior_gram: Callable[[Parameters], Any],
    ) -> None:
        self._problem, self._data, self._prior_gram = problem, data, prior_gram
        self.size, graph = _copies(problem), problem.graph
        self.shape, self.coefficients = (len(graph), problem.space.q, 1), problem.basis.size  # of u, and of γ
        self.polished = 1.0  # as the target's
        firsts = len(graph) * np.arange(self.size, dtype=np.uint32)
        self._neighbors = np.concatenate(graph.neighbors + firsts[:, None, None])
        self._sites = (problem.rows.site + firsts[:, None]).astype(problem.rows.site.dtype).ravel()
        self._counts, self._pattern = np.tile(graph.counts, self.size), np.tile(pattern, (self.size, 1, 1))
        self._places = graph.coordinates - graph.coordinates.mean(axis=0)

    @staticmethod
    def suits(problem: Problem) -> bool:
        small = _copies(problem) >= _FEWEST_COPIES and problem.basis.columns.shape[1] <= _MOST_COLUMNS
        return small and bool(problem.space.q) and problem.space.kernel.fixed_shape is not None

    def parts(self, count: int) -> list[slice]:
        """Of so many values of θ: those that go into each call of `evaluate`."""
        return [slice(first, min(first + self.size, count)) for first in range(0, count, self.size)]

    def evaluate(self, parameters: Parameters, latents: Array, whites: Array) -> Evaluations:
        """``whites`` are standard normals for γ. Where θ is so wild that the algebra fails, there is no likelihood."""
        try:
            with np.errstate(all="ignore"):
                found, solved = self._together(parameters, latents, whites)
            if np.isfinite(found.log_likelihood).all() and (solved or len(latents) == 1):
                return found
        except np.linalg.LinAlgError:
            pass
        if len(latents) == 1:
            return Evaluations(np.array([-np.inf]), np.zeros(whites.shape), np.zeros((1, *self.shape[1::-1])))
        alone = (slice(k, k + 1) for k in range(len(latents)))
        return joined([self.evaluate(parameters.one(part), latents[part], whites[part]) for part in alone])

    def _prior(self, parameters: Parameters) -> Precision:
        """Each copy's places are scaled, so that one kernel with a rate of 1 serves all."""
        (count, q), axes, space = parameters["rate"].shape, self._places.shape[1], self._problem.space
        neighbors, counts = (each[: count * len(self._places)] for each in (self._neighbors, self._counts))
        if space.stretch.free.any():
            each = (parameters.one(k).correlations(space.kernel) for k in range(count))
            metrics = np.array([[correlation.scaled(np.eye(axes)) for correlation in own] for own in each])
        else:
            metrics = parameters["rate"][..., None, None] * np.eye(axes)
        weights, variances = np.empty((q, *neighbors.shape)), np.empty((q, len(neighbors)))
        for b, correlation in enumerate(parameters.one(0).correlations(space.kernel)):
            places, unit = (
                (self._places @ metrics[:, b]).reshape(-1, axes),
                replace(correlation, rate=1, stretch=(0, 0)),
            )
            neighbor_weights(Neighborhood(places, places, neighbors, counts), unit, (weights[b], variances[b]))
        return Precision(neighbors, weights, 1 / variances)

    def _together(self, parameters: Parameters, latents: Array, whites: Array) -> tuple[Evaluations, bool]:
        observed, basis, count = self._problem.rows, self._problem.basis, len(latents)
        (sites, q, _), p, k = self.shape, basis.size, basis.columns.shape[1]
        prior, (columns, precisions, total) = self._prior(parameters), self._data(parameters)
        loadings = observed.varying @ parameters["loading"]
        loadings *= np.expand_dims(widths(observed, parameters), -1)
        rows = Rows(self._sites[: precisions.size], loadings.reshape(-1, q), precisions.ravel())
        columns = np.broadcast_to(columns, (*precisions.shape, k)).copy().reshape(-1, k)
        system = System(self._pattern[: count * sites], prior, rows.site_precision(count * sites))
        right = rows.scatter(columns, np.zeros((count * sites, q, k)))
        fields = system.solve(right, np.full(k, _TOLERANCE / self.polished), None, self.polished < 1)
        fields[..., p] += system.color(latents.reshape(-1, q, 1))[..., 0]

        white, errors = prior.whiten(fields), (columns - rows.gather(fields)) * np.sqrt(rows.precisions)[:, None]
        gram, normaliser = self._prior_gram(parameters)
        for each in (white.reshape(count, -1, k), errors.reshape(count, -1, k)):
            gram = gram + (each.swapaxes(1, 2) @ each)[:, : p + 1, : p + 1]
        gram[:, p, p] += 1  # a perfect fit must not make it singular
        root = np.linalg.cholesky(gram)
        total = total + normaliser + self._problem.family.log_normaliser(observed, parameters).sum(axis=-1)
        total += prior.log_pivots().reshape(q, count, sites).sum(axis=(0, 2))
        total -= system.log_pivots().reshape(count, -1).sum(axis=1)
        total -= 0.5 * (root[:, p, p] ** 2 - 1) + np.log(np.einsum("kii->ki", root)[:, :p]).sum(axis=1)

        gamma = np.linalg.solve(root[:, :p, :p].swapaxes(1, 2), (root[:, p, :p] + whites)[..., None])
        fields = fields.reshape(count, -1, k)
        fields = (fields[..., p] - (fields[..., :p] @ gamma)[..., 0]).reshape(count, sites, q).swapaxes(1, 2)
        return Evaluations(total, basis.origin + gamma[..., 0] @ basis.transform.T, fields), not system.gave_up


def joined(parts: list[Evaluations]) -> Evaluations:
    return Evaluations(*map(np.concatenate, zip(*parts)))
