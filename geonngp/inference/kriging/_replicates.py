"""Statistics from replicates of a quantity that is not a rising function of a normal variable.

Every place uses the same scores, so a map has no speckle and does not depend on how it is cut into tiles.
"""

from functools import cache, lru_cache, partial

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array
from geonngp.model.families._predictive import Linked, Predictive, Simulator
from geonngp.model.families._quantiles import sorted_quantiles
from geonngp.model.transforms._fixed import LARGEST_LOG_MEAN
from geonngp.nngp._jit import compiled
from geonngp.nngp._simd import at, maximum, minimum, store

_REPLICATES = 2000  # in all: a 95% limit is then within about a twentieth of a standard deviation
_CHUNK = 32  # points, whose replicates stay in cache
_STRIDES = ((np.sqrt(5) - 1) / 2, np.sqrt(2) - 1, np.sqrt(3) - 1)  # for η and the two uniforms: no two line up
_STEP, _DITHER = 1 / 16, np.sqrt(7) - 2
_NODES = np.arange(-LARGEST_LOG_MEAN, LARGEST_LOG_MEAN + 2 * _STEP, _STEP)  # of η


@cache
def even_uniforms(draws: int) -> Array:
    """Return evenly spread uniforms as (3, replicates, draws), so that each draw has some from every stratum."""
    each = -(-_REPLICATES // draws)
    places = np.argsort(np.argsort(np.outer(_STRIDES, np.arange(each * draws)) % 1))
    return (places.reshape(-1, draws, each).transpose(0, 2, 1) + 0.5) / (each * draws)


@compiled
def _interpolate(
    means: Array,
    sds: Array,
    scores: Array,
    turns: Array,
    bends: Array,
    rows: Array,
    table: Array,
    top: float,
    whole: bool,
    out: Array,
) -> Array:
    """Read each replicate at its η among the nodes. Return a mark on each pair of nodes that lacks a row.

    Between nodes a value bends as the inverse link does. A jump, from zero, to the ``top`` or to the next count,
    comes at a place that differs from one replicate to the next, so that it is right on average.
    """
    missing, (points, draws), count = np.zeros(len(rows), np.bool_), means.shape, scores.size
    places, lows, highs, curves = np.empty(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for i in range(points):  # in three passes, so that the first and the last are vectorised
        for first in range(0, count, draws):
            for draw in range(draws):
                eta = at(means, i * draws + draw) + at(sds, i * draws + draw) * at(scores, first + draw)
                eta = minimum(maximum(eta, -LARGEST_LOG_MEAN), LARGEST_LOG_MEAN)
                store(places, first + draw, (eta + LARGEST_LOG_MEAN) * (1 / _STEP))
        for j in range(count):
            node = int(at(places, j))
            below, above = at(rows, node), at(rows, node + 1)
            if below | above < 0:
                missing[node] = missing[node + 1] = True
                continue
            store(lows, j, at(table, below * count + j))
            store(highs, j, at(table, above * count + j))
            store(curves, j, at(bends, node))
        for j in range(count):
            low, high, turn, part = at(lows, j), at(highs, j), at(turns, j), at(places, j) - np.floor(at(places, j))
            part = (1.0 if part > turn else 0.0) if ((low == 0) | (high == top)) > whole else part
            value = low + part * (1 + at(curves, j) * (part - 1)) * (high - low)
            store(out, i * count + j, np.floor(value + turn) if whole else value)
    return missing


class _Table:
    """Each replicate of a new observation at the nodes of η, which are worked out as they are needed."""

    def __init__(self, predictive: Linked, draws: int) -> None:
        self._value, self._scores = (
            predictive.simulator(even_uniforms(draws)[1:]),
            ndtri(even_uniforms(draws)[0]).copy(),
        )
        self._turns = np.arange(self._scores.size) * _DITHER % 1
        self._ends = float(predictive.link.highest), predictive.whole
        self._bends = _STEP / 2 * (-np.tanh(_NODES / 2) if predictive.link.highest == 1 else np.ones(len(_NODES)))
        self._known = np.full(len(_NODES), -1), np.empty((0, self._scores.size))  # replaced whole, for threads

    def __call__(self, means: Array, sds: Array) -> Array:
        (rows, table), out = self._known, np.empty((len(means), self._scores.size))
        given = np.ascontiguousarray(means), sds, self._scores, self._turns, self._bends
        while (missing := _interpolate(*given, rows, table, *self._ends, out)).any():
            new, rows = np.flatnonzero(missing & (rows < 0)), rows.copy()
            values = self._value(np.broadcast_to(_NODES[new, None, None], (len(new), *self._scores.shape)))
            rows[new] = len(table) + np.arange(len(new))
            self._known = rows, table = rows, np.vstack([table, values.reshape(len(new), -1)])
        return out


_table = lru_cache(8)(_Table)  # one serves all of a map's tiles


def _direct(value: Simulator, scores: Array, means: Array, sds: Array) -> Array:
    """The second of the ``scores`` serves a second part, where no chance is added to η."""
    eta = sds[..., None, :] * (scores if means.ndim == 3 else scores[0])
    return value(np.add(eta, means[..., None, :], eta)).reshape(means.shape[-2], -1)


class Replicates:
    def __init__(self, predictive: Predictive, draws: int) -> None:
        uniforms, self._whole = even_uniforms(draws), isinstance(predictive, Linked) and predictive.whole
        self._values = (
            _table(predictive, draws)
            if isinstance(predictive, Linked)
            else partial(_direct, predictive.simulator(uniforms[1:]), ndtri(uniforms[:2, None]))
        )

    def summarise(self, means: Array, variances: Array, levels: Array, limits: Array, moments: bool) -> Array:
        """Return, as columns, the mean and sd if ``moments``, each quantile, and the probability above each limit."""
        out = np.full((means.shape[-2], 2 + len(levels) + len(limits)), np.nan)
        for start in range(0, len(out), _CHUNK):
            rows = slice(start, start + _CHUNK)
            values = self._values(means[..., rows, :], np.sqrt(variances[..., rows, :]))
            values.sort(axis=1)
            above = [(values > limit).mean(axis=1) for limit in limits]
            quantiles = np.floor(sorted_quantiles(values, levels)) if self._whole else sorted_quantiles(values, levels)
            out[rows, 2:] = np.column_stack([quantiles, *above])
            if moments:
                out[rows, :2] = np.column_stack([values.mean(axis=1), values.std(axis=1)])
        return out
