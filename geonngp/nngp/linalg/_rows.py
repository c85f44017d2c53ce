"""Compiled products and sums over the rows of the data."""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._precision import Precision, dimensions, form_of, innovations, shape_of
from geonngp.nngp._simd import Size, at, load, scratch, size, splat, store, total

_WIDE = 16  # columns, from which BLAS forms their products faster


def combine(fields: Array, weights: Array) -> Array:
    """Return one field from a weighted sum of columns."""
    out = np.empty((*fields.shape[:2], 1))
    _combine(fields, weights, out, shape_of(fields)[1])
    return out


def with_added(fields: Array, column: int, field: Array) -> Array:
    """Return a copy, with one field added to that column."""
    out = np.empty(fields.shape)
    _add(fields, np.eye(fields.shape[2])[column], field, out, shape_of(fields)[1])
    return out


@compiled
def _combine(fields: Array, weights: Array, out: Array, lanes: Size) -> None:
    k = len(weights)
    for row in range(out.size):
        sums = splat(0.0, lanes)
        for column in range(0, k, len(lanes)):
            sums += load(weights, column, lanes) * load(fields, row * k + column, lanes)
        store(out, row, total(sums))


@compiled
def _add(fields: Array, fractions: Array, field: Array, out: Array, lanes: Size) -> None:
    k = len(fractions)
    for row in range(field.size):
        for column in range(0, k, len(lanes)):
            added = load(fractions, column, lanes) * at(field, row)
            store(out, row * k + column, added + load(fields, row * k + column, lanes))


class Rows(NamedTuple):
    site: Array
    loadings: Array  # (rows, q)
    precisions: Array

    def site_precision(self, sites: int) -> Array:
        """Return D_i = Σ h g g' over the rows at site i."""
        q = self.loadings.shape[1]
        out = np.zeros((sites, q, q))
        _site_precision(*self, out, size(q))
        return out

    def gather(self, field: Array) -> Array:
        """Return g'v at each row, for fields of the shape (sites, q, columns)."""
        out = np.empty((len(self.site), field.shape[2]))
        gather_rows(self.site, self.loadings, field.astype(float, copy=False), out, *shape_of(field))
        return out

    def scatter(self, values: Array, out: Array) -> Array:
        """Add Σ h g · value to each site of ``out``."""
        scatter_rows(*self, values, out, *shape_of(out))
        return out

    def gram(self, prior: Precision, columns: Array, fields: Array) -> Array:
        """Return V'QV + (Y - GV)'H(Y - GV): a sum of squares, so that nothing cancels however small the nugget."""
        fields = fields.astype(float, copy=False)
        if columns.shape[1] >= _WIDE:
            white = prior.whiten(fields).reshape(-1, columns.shape[1])
            residuals = (columns - self.gather(fields)) * np.sqrt(self.precisions)[:, None]
            return white.T @ white + residuals.T @ residuals
        out = np.zeros((columns.shape[1], columns.shape[1]))
        _gram(*self, *prior, columns, fields, out, *form_of(prior.neighbors, fields))
        return out


def row_loadings(varying: Array, loading: Array) -> Array:
    """Return ZA. A model without varying terms gets one factor that no row loads on."""
    if not len(loading):
        return np.zeros((len(varying), 1))
    return varying * loading[0, 0] if len(loading) == 1 else varying @ loading


@compiled
def _site_precision(site: Array, loadings: Array, precisions: Array, out: Array, qs: Size) -> None:
    q = len(qs)
    for row in range(len(site)):
        weighted = load(loadings, row * q, qs) * at(precisions, row)
        for b in range(q):
            target = (at(site, row) * q + b) * q
            store(out, target, load(out, target, qs) + weighted * at(loadings, row * q + b))


@inlined
def _at_row(site: Array, loadings: Array, field: Array, row: int, column: int, qs: Size, lanes: Size) -> Array:
    q, value = len(qs), splat(0.0, lanes)
    for b in range(q):
        value += at(loadings, row * q + b) * load(field, (at(site, row) * q + b) * field.shape[2] + column, lanes)
    return value


@compiled
def gather_rows(site: Array, loadings: Array, field: Array, out: Array, qs: Size, lanes: Size) -> None:
    k = field.shape[2]
    for column in range(0, k, len(lanes)):
        for row in range(len(site)):
            store(out, row * k + column, _at_row(site, loadings, field, row, column, qs, lanes))


@compiled
def scatter_rows(
    site: Array, loadings: Array, precisions: Array, values: Array, out: Array, qs: Size, lanes: Size
) -> None:
    q, k = len(qs), out.shape[2]
    for column in range(0, k, len(lanes)):
        for row in range(len(site)):
            value = load(values, row * k + column, lanes) * at(precisions, row)
            for b in range(q):
                target = (at(site, row) * q + b) * k + column
                store(out, target, at(loadings, row * q + b) * value + load(out, target, lanes))


_BATCH = 32  # residuals wait in the first-level cache, so that their products are summed in registers


@inlined
def _add_products(out: Array, residuals: Array, scales: Array, count: int, lanes: Size) -> None:
    k = len(out)
    for column in range(0, k, len(lanes)):
        for first in range(0, k, 2):
            upper, lower = splat(0.0, lanes), splat(0.0, lanes)
            for i in range(count):
                value = load(residuals, i * k + column, lanes) * at(scales, i)
                upper += value * at(residuals, i * k + first)
                lower += value * at(residuals, i * k + first + 1)
            store(out, first * k + column, load(out, first * k + column, lanes) + upper)
            store(out, (first + 1) * k + column, load(out, (first + 1) * k + column, lanes) + lower)


@compiled
def _gram(
    site: Array,
    loadings: Array,
    row_precisions: Array,
    neighbors: Array,
    weights: Array,
    precisions: Array,
    columns: Array,
    x: Array,
    out: Array,
    qs: Size,
    lanes: Size,
    ms: Size,
) -> None:
    n, _, q, k = dimensions(neighbors, x, qs, lanes, ms)
    residuals, values = np.empty((q, _BATCH, k)), scratch(x, qs, lanes)
    for first in range(0, n, _BATCH):
        count = min(_BATCH, n - first)
        for i in range(count):
            for column in range(0, k, len(lanes)):
                innovations(neighbors, weights, x, first + i, column, values, qs, lanes, ms)
                for b in range(q):
                    store(residuals, (b * _BATCH + i) * k + column, load(values, b * len(lanes), lanes))
        for b in range(q):
            _add_products(out, residuals[b], precisions[b, first:], count, lanes)
    for first in range(0, len(site), _BATCH):
        count = min(_BATCH, len(site) - first)
        for column in range(0, k, len(lanes)):
            for row in range(first, first + count):
                value = load(columns, row * k + column, lanes) - _at_row(site, loadings, x, row, column, qs, lanes)
                store(residuals, (row - first) * k + column, value)
        _add_products(out, residuals, row_precisions[first:], count, lanes)
