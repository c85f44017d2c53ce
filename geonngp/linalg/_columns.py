"""Columns of fields in either precision, read in double precision."""

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled
from geonngp.process._precision import shape_of
from geonngp.process._simd import Size, at, load, splat, store, total


def combine(fields: Array, weights: Array) -> Array:
    """One field from a weighted sum of columns."""
    out = np.empty((*fields.shape[:2], 1))
    _combine(fields, weights, out, shape_of(fields)[1])
    return out


def with_added(fields: Array, column: int, field: Array) -> Array:
    """A copy, with one field added to that column."""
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
def _add(fields: Array, shares: Array, field: Array, out: Array, lanes: Size) -> None:
    k = len(shares)
    for row in range(field.size):
        for column in range(0, k, len(lanes)):
            added = load(shares, column, lanes) * at(field, row)
            store(out, row * k + column, added + load(fields, row * k + column, lanes))
