"""A model and its data, as the samplers see them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.process._graph import Graph
from geonngp.process._precision import padded
from geonngp.sampling._families import Family
from geonngp.sampling._parameters import ParameterSpace


class Observations(NamedTuple):
    """One row per observed value. Sites are kept apart from rows, so a site may have many rows or none."""

    site: Array
    response: Array
    fixed: Array  # X, (rows, p)
    varying: Array  # Z, (rows, q)
    outcome: Array
    error_variance: Array
    trials: Array
    offset: Array
    period: Array

    def take(self, rows: Array) -> "Observations":
        return Observations(*(part[rows] for part in self))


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

    @property
    def gaussian(self) -> bool:
        return bool(self.space.noise)

    @cached_property
    def basis(self) -> Basis:
        rows, p = self.rows, len(self.beta_mean)
        scale = self.space.scales.noise[rows.outcome] if self.gaussian else np.ones(len(rows.site))
        orthonormal, triangle = np.linalg.qr(rows.fixed / scale[:, None])
        transform = np.linalg.inv(triangle) * np.sqrt(len(scale))
        response = self.family.rough_eta(rows.response, rows.trials) - rows.offset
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
