"""The Gram matrix of a few columns, with a vector along the factors, so that no lane is spent on padding.

The same pass colours the latent part, whose reads from memory then hide behind the arithmetic.
"""

import numpy as np

from geonngp._types import Array
from geonngp.linalg._one_column import solve_upper_at
from geonngp.linalg._rows import Rows
from geonngp.linalg._solver import System
from geonngp.process._jit import compiled, inlined
from geonngp.process._precision import COLUMN_LANES
from geonngp.process._simd import Size, at, load, load_apart, scratch, size, splat, store, total
from geonngp.process._weights import fixed_width


def suits(q: int, count: int) -> bool:
    """Where the factors fill a vector, and the columns leave a part of their second one empty."""
    return q == COLUMN_LANES < count < 2 * COLUMN_LANES


def colored_gram(
    system: System, rows: Rows, columns: Array, fields: Array, count: int, latent: Array | None
) -> tuple[Array, Array]:
    """`Rows.gram` of the first ``count`` columns, with V'⁻¹ latent added to the last of their fields; and that."""
    q, out = fields.shape[1], np.empty((count, count))
    colored = np.zeros((0, q, 1)) if latent is None else latent.copy()
    form = size(q), size(count), fixed_width(system.prior.neighbors)
    _gram(*rows, *system.prior, system.factor, columns, fields, colored, out, *form)
    return out, colored


@inlined
def _add_products(sums: Array, values: Array, scales: Array, qs: Size, ks: Size) -> None:
    q, k = len(qs), len(ks)
    for a in range(k):
        scaled = load(values, a * q, qs) * scales
        for step in range(k // 2 + 1):
            entry = (a * k + step) * q
            store(sums, entry, load(sums, entry, qs) + scaled * load(values, (a + step) % k * q, qs))


@compiled
def _gram(
    site: Array,
    loadings: Array,
    row_precisions: Array,
    neighbors: Array,
    weights: Array,
    precisions: Array,
    factor: Array,
    columns: Array,
    fields: Array,
    colored: Array,
    out: Array,
    qs: Size,
    ks: Size,
    ms: Size,
) -> None:
    """For the rows, each lane takes a row."""
    n, m, q, k, padded = len(neighbors), len(ms) or neighbors.shape[1], len(qs), len(ks), fields.shape[2]
    turned, sums, values, room = np.empty((n, k, q)), scratch(out, ks, ks, qs), scratch(out, ks, qs), scratch(out, qs)
    for entry in range(k * k):
        store(sums, entry * q, splat(0.0, qs))
    for i in range(n):
        for c in range(k):
            store(values, c * q, load_apart(fields, i * q * padded + c, padded, qs))
        if len(colored):
            solve_upper_at(neighbors, factor, colored, i, qs, ms)
            store(values, (k - 1) * q, load(values, (k - 1) * q, qs) + load(colored, i * q, qs))
        for c in range(k):
            store(turned, (i * k + c) * q, load(values, c * q, qs))
        for j in range(m):
            weight, source = load_apart(weights, i * m + j, n * m, qs), at(neighbors, i * m + j) * k * q
            for c in range(k):
                store(values, c * q, load(values, c * q, qs) - weight * load(turned, source + c * q, qs))
        _add_products(sums, values, load_apart(precisions, i, n, qs), qs, ks)
    for first in range(0, len(site), q):
        for lane in range(q):
            row = min(first + lane, len(site) - 1)
            store(room, lane, at(row_precisions, row) if row == first + lane else 0.0)
            for c in range(k):
                fitted = total(load(loadings, row * q, qs) * load(turned, (at(site, row) * k + c) * q, qs))
                store(values, c * q + lane, at(columns, row * padded + c) - fitted)
        _add_products(sums, values, load(room, 0, qs), qs, ks)
    for a in range(k):
        for step in range(k // 2 + 1):
            out[a, (a + step) % k] = out[(a + step) % k, a] = total(load(sums, (a * k + step) * q, qs))
