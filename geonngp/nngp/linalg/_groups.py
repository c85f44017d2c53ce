"""Many groups, as further sites without neighbours. A row then loads on its site and on each of its groups.

The factor V eliminates the groups first and drops the fill between their sites. So it is exact for groups of one site,
and all work is linear in their number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.nngp._precision import Precision
from geonngp.nngp._search import unique_rows
from geonngp.nngp.linalg._incomplete_cholesky import Pattern
from geonngp.nngp.linalg._rows import Rows
from geonngp.nngp.linalg._solver import MAX_ITERATIONS, ROUNDING, System


class Membership(NamedTuple):
    """Of one term. A cell is a group at one site."""

    node: Array  # of each row: its group's number among the sites
    cell: Array  # of each row
    cell_site: Array
    cell_node: Array

    @classmethod
    def of(cls, site: Array, node: Array) -> "Membership":
        cells, _, cell = unique_rows(np.column_stack([site, node]))
        return cls(np.ascontiguousarray(node), cell, *np.ascontiguousarray(cells.T))


class GroupedRows:
    """As `Rows`. A group's effect is its term's sd times the first factor at its node."""

    def __init__(self, rows: Rows, terms: Sequence[Membership], sds: Array) -> None:
        self.sites, self.terms, self.precisions = rows, terms, rows.precisions
        first = np.zeros(rows.loadings.shape)
        first[:, 0] = 1
        self.groups = [Rows(term.node, sd * first, rows.precisions) for term, sd in zip(terms, sds)]

    def gather_groups(self, field: Array) -> Array:
        return sum(each.gather(field) for each in self.groups)  # type: ignore[return-value]

    def scatter_groups(self, values: Array, out: Array) -> Array:
        for each in self.groups:
            each.scatter(values, out)
        return out

    def gather(self, field: Array) -> Array:
        return self.sites.gather(field) + self.gather_groups(field)

    def scatter(self, values: Array, out: Array) -> Array:
        return self.scatter_groups(values, self.sites.scatter(values, out))

    def gram(self, prior: Precision, columns: Array, fields: Array) -> Array:
        return self.sites.gram(prior, columns - self.gather_groups(fields), fields)


class GroupedSystem:
    """As `System`."""

    def __init__(self, pattern: Pattern, prior: Precision, rows: GroupedRows) -> None:
        (q, count), self._prior, self._rows, self.gave_up = prior.precisions.shape, prior, rows, False
        data = rows.sites.site_precision(count) + sum(each.site_precision(count) for each in rows.groups)
        self._pivots = (prior.precisions[0] + data[:, 0, 0])[:, None, None]  # only those of groups are used
        for term, own in zip(rows.terms, rows.groups):
            links = rows.sites._replace(site=term.cell).scatter(
                own.loadings[:, 0].copy(), np.zeros((len(term.cell_site), q, 1))
            )
            fractions = 1 / (
                len(rows.terms) * self._pivots[term.cell_node, 0, 0]
            )  # so that together they leave D positive
            data -= Rows(term.cell_site, links[..., 0], fractions).site_precision(count)
        self._apart = System(pattern, prior, data)
        self.half_log_determinant = self._apart.half_log_determinant

    def _to_groups(self, field: Array) -> Array:
        return self._rows.scatter_groups(self._rows.sites.gather(field), np.zeros_like(field))

    def multiply(self, field: Array) -> Array:
        return self._rows.scatter(self._rows.gather(field), self._prior.multiply(field))

    def whiten(self, field: Array) -> Array:
        return self._apart.whiten(field) + self._to_groups(field) / np.sqrt(self._pivots)

    def color(self, field: Array) -> Array:
        out = self._apart.color(field)
        return out - self._to_groups(out) / self._pivots

    def color_transposed(self, field: Array) -> Array:
        pull = self._rows.gather_groups(field / self._pivots)
        return self._apart.color_transposed(self._rows.sites.scatter(-pull, field.copy()))

    def solve(self, right: Array, tolerances: Array, warm_start: Array | None = None) -> Array:
        solution, residual = (
            (np.zeros_like(right), right) if warm_start is None else (warm_start, right - self.multiply(warm_start))
        )
        direction, previous = np.zeros_like(right), np.zeros(right.shape[2])
        for self.iterations in range(MAX_ITERATIONS):
            white = self.color_transposed(residual)
            energy = np.einsum("iqk,iqk->k", white, white)
            tolerances = tolerances if self.iterations else np.maximum(tolerances, ROUNDING * energy)
            if not (energy > tolerances).any():
                return solution
            direction, previous = self.color(white) + _ratio(energy, previous) * direction, energy
            image = self.multiply(direction)
            step = _ratio(energy, np.einsum("iqk,iqk->k", direction, image))
            solution += step * direction
            residual -= step * image
        self.gave_up = True
        return solution


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
