"""Fitting the stack: the process and then the forests are held out in folds, and their losses give the weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geonngp._resources import Pool, progress_bar
from geonngp._types import Array
from geonngp.evaluate._folds import (
    block_folds,
    clustered_folds,
    distances_to,
    has_gaps,
    in_gaps,
    map_pixels,
    random_folds,
)
from geonngp.inference._posterior import Posterior
from geonngp.inference._refits import StaticFolds
from geonngp.inference.stack._columns import DISTANCE, Neighbors, PlainColumns, pooled, spatial_columns, working_scale
from geonngp.inference.stack._members import Cases, Forecast, Members, Weights, best_weights, grow_members
from geonngp.model.data._training import TrainingData

TREES, FOLD_TREES = 160, 40
_NEAR_FOLDS, _FAR_FOLDS = 6, 4
_MOST_SITES = 150_000  # in the process's folds
_MOST_ROWS = 30_000  # for the forests: with two sets of folds they must make at most `MOST_CASES`
_KNOTS, _FARTHEST = 4, 0.9  # of the weights; the last lies at this quantile of the blocks' distances
_LEAST_RATIO = 2.0  # of the last knot to the first
_FAR_WORTH = 150  # independent rows at most: errors within a gap are alike, however many rows it has
_TESTED = 1000  # rows of each fold, which are enough for the weights


class Stack(NamedTuple):
    rows: Array  # the fitted rows on which the forests were grown
    folds: Array  # (2, rows): at random, and in blocks
    spatial: Array  # (2, rows, columns): as `Cases` has them
    members: Members
    weights: Weights
    losses: Array  # held out, of the process and of the stack, for each set of folds: (2, 2)


def _fold_sets(data: TrainingData, points: Array) -> Array:
    """Return random folds, and folds of blocks: as far off as the pixels in the map's gaps, if it has any."""
    rng, observed = data.generator(None, 30), data.observed_places
    wanted = distances_to(observed, map_pixels(observed, data.projection, None))
    far = (
        clustered_folds(points, wanted[in_gaps(points, wanted)], _FAR_FOLDS, rng) if has_gaps(points, wanted) else None
    )
    return np.array(
        [random_folds(points, _NEAR_FOLDS, rng), block_folds(points, _FAR_FOLDS, rng) if far is None else far]
    )


def held_out_columns(posterior: Posterior, folds: StaticFolds, rows: Array, held: Array) -> Array:
    """Return the spatial columns of those of the ``rows`` that are held out, from the others."""
    data, ((_, mixture),) = posterior.data, folds.process(held)
    points, values = data.places[data.rows.site[rows]], working_scale(posterior).forward(data.rows.value[rows])
    return spatial_columns(pooled(mixture), Neighbors(points[~held], values[~held]), points[held])


def fit_stack(posterior: Posterior, threads: int, progress: bool | None) -> Stack:
    data, working, presences = posterior.data, working_scale(posterior), posterior.options.family == "binomial"
    rows = data.rows_at_some_sites(_MOST_SITES, 31)
    process, folds = StaticFolds(posterior, rows), _fold_sets(data, data.places[data.rows.site[rows]])
    tasks = [(k, each == number) for k, each in enumerate(folds) for number in np.unique(each)]
    with Pool(threads) as pool, progress_bar(progress, "stacking", 2 * len(tasks), "fold") as bar:
        found = []
        for columns in pool.stream(lambda task: held_out_columns(posterior, process, rows, task[1]), tasks):
            found.append(columns)
            bar.update()
        spatial = np.empty((*folds.shape, found[0].shape[1]))
        for (k, held), columns in zip(tasks, found):
            spatial[k, held] = columns
        kept = np.sort(data.generator(None, 32).permutation(len(rows))[:_MOST_ROWS])
        rows, folds, spatial = rows[kept], folds[:, kept], spatial[:, kept]
        cases = Cases(data.rows.value[rows], PlainColumns(data).of_rows(rows), spatial)

        def test(number: int) -> tuple[Forecast, Array, Array, Array]:
            k, held = tasks[number][0], tasks[number][1][kept]
            members = grow_members(cases.take(~held), working, presences, FOLD_TREES, [data.seed, 33, number])
            some = cases.take(data.generator(None, 34, number).permutation(np.flatnonzero(held))[:_TESTED])
            bar.update()
            return (
                members.predict(some.plain, some.spatial[k]),
                some.values,
                some.spatial[k],
                np.full(len(some.values), k),
            )

        tested = pool.map(test, range(len(tasks)))
        members = grow_members(cases, working, presences, TREES, [data.seed, 35], pool.map)
    near, far = np.median(spatial[0, :, DISTANCE]), np.quantile(spatial[1, :, DISTANCE], _FARTHEST)
    knots = np.geomspace(near, max(far, _LEAST_RATIO * near), _KNOTS)
    return Stack(rows, folds, spatial, members, *_weighed(tested, knots, presences))


def _weighed(
    tested: Sequence[tuple[Forecast, Array, Array, Array]], distances: Array, presences: bool
) -> tuple[Weights, Array]:
    forecasts, *others = zip(*tested)
    values, spatial, fold_set = map(np.concatenate, others)
    held_out = Forecast(*(np.concatenate(each, axis=axis) for each, axis in zip(zip(*forecasts), (1, 1, 0))))
    worth = np.where(fold_set, min(_FAR_WORTH / fold_set.sum(), 1), 1)
    weights = best_weights(held_out, values, spatial, worth, distances, presences)
    own = weights.at(spatial)
    losses = [held_out.averaged(each).losses(values, presences) for each in (np.eye(len(own))[:, :1] + 0 * own, own)]
    return weights, np.array([np.bincount(fold_set, each) / np.bincount(fold_set) for each in losses])


def stack_note(stack: Stack) -> str:
    """Say what the forests added."""
    (near, *_, far), (own, stacked) = 1 - stack.weights.rows[:, 0], stack.losses
    among, across = (f"{abs(each):.0%} {'less' if each >= 0 else 'more'}" for each in 1 - stacked / own)
    return (
        f"The map is a stack of this model and three forests, which have {near:.0%} of the weight near plots and "
        f"{far:.0%} far from them. On plots that were held out, its error was {among} than the model's alone, and "
        f"across gaps {across}. Coefficients and ranges are the model's."
    )
