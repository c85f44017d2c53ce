"""A model and its data, as the samplers see them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.model._observations import Observations
from geonngp.model.families import Family
from geonngp.model.parameters._space import ParameterSpace
from geonngp.model.parameters._trend import Penalty
from geonngp.nngp._graph import Graph
from geonngp.nngp._precision import padded


class Basis(NamedTuple):
    """β = origin + transform · γ, for a γ that is free of the covariates' units and of their collinearity."""

    origin: Array
    transform: Array
    columns: Array  # [X · transform, y - X · origin - offset], padded with zeros
    prior_rows: Array  # the prior on γ, as further rows of that least-squares problem
    penalty_rows: tuple[Array, ...] = ()  # more such rows for each penalty, at a variance of 1

    @property
    def size(self) -> int:
        return self.transform.shape[1]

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
    penalties: Sequence[Penalty] = ()

    @cached_property
    def grouped(self) -> bool:
        """Tell whether the latent part holds groups."""
        return bool(self.levels.any())

    @cached_property
    def entangled(self) -> bool:
        """Tell whether the incomplete factor may be so rough that θ depends on the whitened latent part."""
        return bool(self.space.kernel.jitter or self.grouped or self.space.scales.along)

    @cached_property
    def levels(self) -> Array:
        """Count each penalty's groups that are not columns."""
        return np.array([each.levels for each in self.penalties], int)

    @cached_property
    def basis(self) -> Basis:
        rows, p = self.rows, len(self.beta_mean)
        scale = self.space.scales.noise[rows.outcome]
        roots = np.sqrt(self.beta_precision)  # the prior may be all that tells some directions apart, or far the most
        for each in self.penalties:
            roots[each.columns] = np.sqrt(each.weights) / (each.fraction * scale[0])
        orthonormal, triangle = np.linalg.qr(np.vstack([rows.fixed / scale[:, None], np.diag(roots)]))
        transform = np.linalg.inv(triangle) * np.sqrt(len(scale))
        response = self.family.rough_eta(rows) - rows.offset
        origin = transform @ (orthonormal.T @ np.append(response / scale, roots * self.beta_mean)) / np.sqrt(len(scale))
        columns = np.zeros((len(scale), padded(p + 1)))
        columns[:, :p], columns[:, p] = rows.fixed @ transform, response - rows.fixed @ origin
        prior_rows = np.sqrt(self.beta_precision)[:, None] * np.column_stack([transform, self.beta_mean - origin])
        about_zero = np.column_stack([transform, -origin])
        penalty_rows = tuple(np.sqrt(each.weights)[:, None] * about_zero[each.columns] for each in self.penalties)
        return Basis(origin, transform, columns, prior_rows, penalty_rows)

    def prefix(self, count: int) -> "Problem | None":
        """Return the same model on the first sites of the ordering, unless these are too few to fit it."""
        graph, number = self.graph.prefix(count)
        rows = self.rows._replace(site=number[self.rows.site])
        rows = rows.take(rows.site >= 0)
        whole = np.vstack([rows.fixed @ self.basis.transform, *(each[:, :-1] for each in self.basis.penalty_rows)])
        if len(rows.site) < count / 2 or np.linalg.matrix_rank(whole) < rows.fixed.shape[1]:
            return None
        return replace(self, graph=graph, rows=rows)
