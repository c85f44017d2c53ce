"""One step of the solver, mended on the first sites of the ordering, which does most of a second step's work.

With P = VV' + E, a step δ = (VV')⁻¹r leaves the residual -Eδ. E is the fill that the factor dropped, and most of its
effect comes from the early sites, where the data of all later ones have gathered. Those depend on no other site.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.linalg._factor import Pattern
from geonngp.linalg._layout import slots_for
from geonngp.linalg._solver import System, solve_lower, solve_upper
from geonngp.process._graph import Graph
from geonngp.process._jit import compiled, inlined
from geonngp.process._precision import dimensions, form_of
from geonngp.process._simd import Size, at, load, scratch, splat, store

_COARSENING = 8  # the early sites are so many times fewer
# The squared errors that a step may leave, summed over the columns in units of their tolerances: on average in trials,
# which costs a few acceptances in a hundred; and at any θ, beyond which the noise of u makes a chain stick.
_USUAL_ERROR, _MOST_ERROR = 10, 20


class Trial(NamedTuple):
    system: System
    right: Array
    guess: Array
    solution: Array


class Coarse:
    def __init__(self, graph: Graph, pattern: Pattern) -> None:
        prefix, number = graph.prefix(len(graph) // _COARSENING)
        self._sites, self._neighbors, m = np.flatnonzero(number >= 0), prefix.neighbors, graph.neighbors.shape[1]
        site, pair = np.nonzero(pattern.pairs[self._sites] > m)
        self._dropped = np.column_stack(np.tril_indices(m)).astype(np.uint8)[pair]
        self._starts = np.searchsorted(site, np.arange(len(self._sites) + 1))
        self._left = 1.0  # the error that a step leaves, for each unit that it mends

    def passes(self, trials: Iterable[Trial], tolerances: Array) -> bool:
        """Whether one step is usually enough. This also prepares `suffices`."""
        errors = [
            (self.step(system, right, guess), system.energies(guess - solution))
            for system, right, guess, solution in trials
        ]
        if not errors:
            return False
        mended, left = np.mean(errors, axis=0) @ (1 / tolerances)
        self._left = left / mended if mended else 1.0
        return bool(left < _USUAL_ERROR)

    def suffices(self, system: System, right: Array, x: Array, tolerances: Array) -> bool:
        """Whether a step has brought x near enough. None is tried where P is so stiff that x has a higher precision."""
        if x.dtype != system.factor.dtype:
            return False
        return bool(self._left * np.sum(self.step(system, right, x) / tolerances) < _MOST_ERROR)

    def step(self, system: System, right: Array, x: Array) -> Array:
        """Moves x toward P⁻¹ right. Returns each column's squared error that was mended, a guide to what is left."""
        prior, white, mended = system.prior, system.multiply(x), np.empty(x.shape[2])
        form, factor = form_of(prior.neighbors, x), system.factor.take(self._sites, axis=0)
        solve_lower(prior.neighbors, system.factor, np.subtract(right, white, out=white), mended, *form)
        early = white.take(self._sites, axis=0)
        step, fill = early.copy(), np.zeros_like(early)
        solve_upper(self._neighbors, factor, step, *form)
        own = prior.weights.take(self._sites, axis=1), prior.precisions.take(self._sites, axis=1)
        _multiply_dropped(self._starts, self._dropped, self._neighbors, *own, factor, step, fill, *form)
        solve_lower(self._neighbors, factor, fill, mended, *form)
        white[self._sites] = early - fill
        solve_upper(prior.neighbors, system.factor, white, *form)
        x += white
        return mended


@inlined
def _times_pivot(factor: Array, root: int, values: Array, qs: Size, lanes: Size) -> None:
    """By LL', where L⁻¹ starts at ``root``."""
    q, width = len(qs), len(lanes)
    for b in range(q - 1, -1, -1):
        value = load(values, b * width, lanes)
        for c in range(b + 1, q):
            value -= load(values, c * width, lanes) * at(factor, root + c * q + b)
        store(values, b * width, value * (1 / at(factor, root + b * q + b)))
    for b in range(q):
        value = load(values, b * width, lanes)
        for c in range(b):
            value -= load(values, c * width, lanes) * at(factor, root + b * q + c)
        store(values, b * width, value * (1 / at(factor, root + b * q + b)))


@compiled
def _multiply_dropped(
    starts: Array,
    dropped: Array,
    neighbors: Array,
    weights: Array,
    precisions: Array,
    factor: Array,
    x: Array,
    out: Array,
    qs: Size,
    lanes: Size,
    ms: Size,
) -> None:
    """out += Ex. A site gives each dropped pair of its neighbours B_a B_b / F - W_a' LL' W_b."""
    (n, m, q, k), width = dimensions(neighbors, x, qs, lanes, ms), len(lanes)
    slots, length, values = slots_for(m, q), 2 * q * width, scratch(x, qs, lanes)
    parts, sums = np.empty((m, length), x.dtype), np.zeros((m, length), x.dtype)  # Bx / F, and then LL'Wx
    for i in range(n):
        for column in range(0, k, width):
            for j in range(m):
                source, block = at(neighbors, i * m + j) * q * k + column, (i * slots + j) * q * q
                for b in range(q):
                    weight = at(weights, (b * n + i) * m + j) * at(precisions, b * n + i)
                    store(parts, j * length + b * width, load(x, source + b * k, lanes) * weight)
                    value = load(x, source, lanes) * at(factor, block + b * q)
                    for c in range(1, q):
                        value += load(x, source + c * k, lanes) * at(factor, block + b * q + c)
                    store(values, b * width, value)
                _times_pivot(factor, (i * slots + m) * q * q, values, qs, lanes)
                for b in range(q):
                    store(parts, j * length + (q + b) * width, load(values, b * width, lanes))
            for pair in range(at(starts, i), at(starts, i + 1)):
                first, second = at(dropped, 2 * pair) * length, at(dropped, 2 * pair + 1) * length
                for s in range(0, length, width):
                    store(sums, first + s, load(sums, first + s, lanes) + load(parts, second + s, lanes))
                    store(sums, second + s, load(sums, second + s, lanes) + load(parts, first + s, lanes))
            for j in range(m):
                target, block = at(neighbors, i * m + j) * q * k + column, (i * slots + j) * q * q
                for c in range(q):
                    value = load(sums, j * length + c * width, lanes) * at(weights, (c * n + i) * m + j)
                    for b in range(q):
                        value -= load(sums, j * length + (q + b) * width, lanes) * at(factor, block + b * q + c)
                    store(out, target + c * k, load(out, target + c * k, lanes) + value)
                for s in range(0, length, width):
                    store(sums, j * length + s, splat(0.0, lanes))
