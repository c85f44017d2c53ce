"""Many values of θ for a small Gaussian model at once.

With few sites an evaluation is mostly Python and short loops, and here all the values share those.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.linalg._copies import Layout, Values, solve_copies
from geonngp.linalg._factor import Pattern
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Problem
from geonngp.model._trend import widths
from geonngp.process._interpolation import Blends, Lattice
from geonngp.process._kernels import Exponential
from geonngp.process._simd import COPIES

_MOST_SITES, _MOST_COLUMNS = 1333, 16  # beyond either, the kernels outweigh Python
_SITES_AT_ONCE = 64_000  # times the factors, over all the values in a call
_WORTH_SHARING = 0.25  # of that
_TOLERANCE = 1e-4  # of M's squared error


class Evaluations(NamedTuple):
    """With a leading axis of θ."""

    log_likelihood: Array  # of θ and u
    beta: Array
    fields: Array  # (q, sites)


def _sites(problem: Problem) -> int:
    return max(len(problem.graph), len(problem.rows.site) // 2)


class Batch:
    """``data`` and ``prior_gram`` are the target's."""

    def __init__(
        self,
        problem: Problem,
        pattern: Pattern,
        data: Callable[[Parameters], Any],
        prior_gram: Callable[[Parameters], Any],
    ) -> None:
        self._problem, self._data, self._prior_gram = problem, data, prior_gram
        graph, space, rows = problem.graph, problem.space, problem.rows
        self.size = COPIES * max(_SITES_AT_ONCE // (COPIES * _sites(problem) * space.q), 1)
        self.shape, self.coefficients = (len(graph), space.q, 1), problem.basis.size  # of u, and of γ
        self.polished = 1.0  # as the target's
        self._layout = Layout(
            graph.neighbors, pattern.pairs, pattern.rooms, rows.site, np.ascontiguousarray(rows.varying)
        )
        interpolates = space.kernel == Exponential() and not space.stretch.free.any()
        self._lattice = Lattice(graph, 1 / space.scales.extent) if interpolates else None

    @staticmethod
    def suits(problem: Problem) -> bool:
        small = _sites(problem) <= _MOST_SITES and problem.basis.columns.shape[1] <= _MOST_COLUMNS
        return small and bool(problem.space.q) and problem.space.kernel.fixed_shape is not None

    def parts(self, count: int) -> list[slice]:
        """Of so many values of θ: those that go into each call of `evaluate`. Two threads can share them evenly."""
        calls = 2 * math.ceil(count / self.size / 2) if count > _WORTH_SHARING * self.size else 1
        size = COPIES * math.ceil(count / COPIES / calls)
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def evaluate(self, parameters: Parameters, latents: Array, whites: Array) -> Evaluations:
        """``whites`` are standard normals for γ. Where θ is so wild that the algebra fails, there is no likelihood."""
        rows, basis = self._problem.rows, self._problem.basis
        with np.errstate(all="ignore"):
            (columns, precisions, total), (gram, normaliser) = self._data(parameters), self._prior_gram(parameters)
            columns, gram = (each.reshape(-1, *each.shape[-2:]) for each in (columns[..., : basis.size + 1], gram))
            spread = np.atleast_2d(widths(rows, parameters))
            values = Values(parameters["loading"], spread, precisions, columns, gram, latents[..., 0], whites)
            rules = _TOLERANCE / self.polished, self.polished < 1
            solved = solve_copies(self._layout, self._blends(parameters), values, *rules)
            total = total + normaliser + self._problem.family.log_normaliser(rows, parameters).sum(axis=-1)
            total += solved.log_likelihood
            beta = basis.origin + solved.gamma @ basis.transform.T
        return Evaluations(np.where(np.isfinite(total), total, -np.inf), beta, solved.fields)

    def _blends(self, parameters: Parameters) -> Blends:
        if self._lattice is not None and (blends := self._lattice.blends(parameters["rate"])) is not None:
            return blends
        kernel, count = self._problem.space.kernel, len(parameters["rate"])
        return Blends.solved(self._problem.graph, [parameters.one(k).correlations(kernel) for k in range(count)])


def joined(parts: list[Evaluations]) -> Evaluations:
    return Evaluations(*map(np.concatenate, zip(*parts)))
