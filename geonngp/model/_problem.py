"""A model and its data, as the samplers see them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.model._data import Observations
from geonngp.model._space import ParameterSpace
from geonngp.model.observations import Family
from geonngp.process._graph import Graph
from geonngp.process._precision import padded

_SINGULAR = 1e-13


class Basis(NamedTuple):
    """β = origin + transform · γ, for a γ that is free of the covariates' units and of their collinearity."""

    origin: Array
    transform: Array
    columns: Array  # [X · transform, y - X · origin - offset], padded with zeros
    prior_rows: Array  # the prior on γ, as further rows of that least-squares problem

    def coefficients(self, gamma: Array) -> Array:
        return self.origin + self.transform @ gamma


@dataclass(frozen=True)
class Problem:
    graph: Graph
    rows: Observations
    space: ParameterSpace
    family: Family
    beta_mean: Array
    beta_precision: Array  # zero where the prior is flat

    @cached_property
    def basis(self) -> Basis:
        rows, p = self.rows, len(self.beta_mean)
        scale = self.space.scales.noise[rows.outcome]
        orthonormal, triangle = np.linalg.qr(rows.fixed / scale[:, None])
        if (np.abs(triangle.diagonal()) <= _SINGULAR * np.linalg.norm(triangle, axis=0)).any():  # only the prior tells
            stacked = np.vstack([rows.fixed / scale[:, None], np.diag(np.sqrt(self.beta_precision))])
            orthonormal, triangle = np.linalg.qr(stacked)
            orthonormal = orthonormal[: len(scale)]
        transform = np.linalg.inv(triangle) * np.sqrt(len(scale))
        response = self.family.rough_eta(rows) - rows.offset
        origin = transform @ (orthonormal.T @ (response / scale)) / np.sqrt(len(scale))
        columns = np.zeros((len(scale), padded(p + 1)))
        columns[:, :p], columns[:, p] = rows.fixed @ transform, response - rows.fixed @ origin
        prior_rows = np.sqrt(self.beta_precision)[:, None] * np.column_stack([transform, self.beta_mean - origin])
        return Basis(origin, transform, columns, prior_rows)

    def prefix(self, count: int) -> "Problem | None":
        """The same model on the first sites of the ordering, unless these are too few to fit it."""
        graph, number = self.graph.prefix(count)
        rows = self.rows._replace(site=number[self.rows.site])
        rows = rows.take(rows.site >= 0)
        if len(rows.site) < count / 2 or np.linalg.matrix_rank(rows.fixed @ self.basis.transform) < rows.fixed.shape[1]:
            return None
        return replace(self, graph=graph, rows=rows)
