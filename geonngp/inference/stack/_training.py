"""Fitting the stack, and its saved form. Its members are held out in folds, and their losses give the weights."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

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
from geonngp.inference.stack._columns import DISTANCE, PlainColumns
from geonngp.inference.stack._forest import QuantileForest
from geonngp.inference.stack._members import Cases, Weights, best_weights, loss_slopes
from geonngp.model.data._training import TrainingData
from geonngp.predict._storage import Saved, are_indices, require

TREES, FOLD_TREES = 160, 40
_NEAR_FOLDS, _FAR_FOLDS = 6, 4
_MOST_SITES = 150_000  # in the process's folds
_MOST_ROWS = 30_000  # for the forests: with two sets of folds they must make at most 2¹⁶ cases
_KNOTS, _FARTHEST = 4, 0.9  # of the weights; the last lies at this quantile of the blocks' distances
_LEAST_RATIO = 2.0  # of the last knot to the first
_FAR_WORTH = 150  # independent rows at most: errors within a gap are alike, however many rows it has
_TESTED = 1000  # rows of each fold, which are enough for the weights


Grower = Callable[..., Any]  # from cases, a number of trees, a seed and a runner, to the members
STACK = "stack"


class Stack(NamedTuple):
    rows: Array  # the fitted rows on which the forests were grown
    folds: Array  # (2, rows): at random, and in blocks
    spatial: Array  # (2, rows, columns): as `Cases` has them
    members: Any  # `Members` or `ClassMembers`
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


def fit_stack(
    data: TrainingData,
    columns_of: Callable[[Array], Callable[[Array], Array]],
    grow: Grower,
    threads: int,
    progress: bool | None,
) -> Stack:
    """``columns_of`` takes some rows, and gives the function from a fold of them to its held-out spatial columns."""
    rows = data.rows_at_some_sites(_MOST_SITES, 31)
    held_out, folds = columns_of(rows), _fold_sets(data, data.places[data.rows.site[rows]])
    tasks = [(k, each == number) for k, each in enumerate(folds) for number in np.unique(each)]
    with Pool(threads) as pool, progress_bar(progress, "stacking", 2 * len(tasks), "fold") as bar:
        found = []
        for columns in pool.stream(lambda task: held_out(task[1]), tasks):
            found.append(columns)
            bar.update()
        spatial = np.empty((*folds.shape, found[0].shape[1]))
        for (k, held), columns in zip(tasks, found):
            spatial[k, held] = columns
        kept = np.sort(data.generator(None, 32).permutation(len(rows))[:_MOST_ROWS])
        rows, folds, spatial = rows[kept], folds[:, kept], spatial[:, kept]
        cases = Cases(data.rows.value[rows], PlainColumns(data).of_rows(rows), spatial)

        def test(number: int) -> tuple[Array, ...]:
            k, held = tasks[number][0], tasks[number][1][kept]
            members = grow(cases.take(~held), FOLD_TREES, [data.seed, 33, number])
            some = cases.take(data.generator(None, 34, number).permutation(np.flatnonzero(held))[:_TESTED])
            bar.update()
            return (
                *members.compared(some.plain, some.spatial[k], some.values),
                some.spatial[k],
                np.full(len(some.values), k),
            )

        tested = pool.map(test, range(len(tasks)))
        members = grow(cases, TREES, [data.seed, 35], pool.map)
    near, far = np.median(spatial[0, :, DISTANCE]), np.quantile(spatial[1, :, DISTANCE], _FARTHEST)
    knots = np.geomspace(near, max(far, _LEAST_RATIO * near), _KNOTS)
    return Stack(rows, folds, spatial, members, *_weighed(tested, knots, members))


def _weighed(tested: Sequence[tuple[Array, ...]], distances: Array, members: Any) -> tuple[Weights, Array]:
    forecasts, *others = zip(*tested)
    found, (values, spatial, fold_set) = np.hstack(forecasts), map(np.concatenate, others)
    worth = np.where(fold_set, min(_FAR_WORTH / fold_set.sum(), 1), 1)
    weights = best_weights(found, values, spatial, worth, distances, members.prior_weights, members.squared)
    errors = values - np.array([found[0], np.einsum("mi,mil->il", weights.at(spatial), found)])
    losses = (errors * loss_slopes(errors, members.squared)).sum(axis=2)
    return weights, np.array([np.bincount(fold_set, each) / np.bincount(fold_set) for each in losses])


def regrown(stack: Stack, data: TrainingData, grow: Grower, unseen: Array) -> Any:
    """Grow smaller forests without the rows at these sites."""
    seen = ~np.isin(data.rows.site[stack.rows], unseen)
    cases = Cases(
        data.rows.value[stack.rows[seen]], PlainColumns(data).of_rows(stack.rows[seen]), stack.spatial[:, seen]
    )
    return grow(cases, 2 * FOLD_TREES, [data.seed, 36])


def stack_note(stack: Stack) -> str:
    """Say what the forests added."""
    (near, *_, far), (own, stacked) = 1 - stack.weights.rows[:, 0], stack.losses
    among, across = (f"{abs(each):.0%} {'less' if each >= 0 else 'more'}" for each in 1 - stacked / own)
    return (
        f"The map is a stack of this model and {len(stack.members.forests)} forests, which have {near:.0%} of the "
        "weight near plots and "
        f"{far:.0%} far from them. On plots that were held out, its error was {among} than the model's alone, and "
        f"across gaps {across}. Coefficients and ranges are the model's."
    )


def saved_stack(stack: Stack) -> dict[str, Any]:
    header = {
        "rows": stack.rows,
        "folds": stack.folds.ravel(),
        "spatial": stack.spatial.ravel(),
        "forests": [
            {each.name: getattr(forest, each.name) for each in fields(forest)} for forest in stack.members.forests
        ],
        "units": stack.members.units.tolist(),
        "weights": [each.tolist() for each in stack.weights],
        "losses": stack.losses.tolist(),
    }
    return {STACK: header}


def restored_stack(saved: Saved, data: TrainingData, members_of: Callable[..., Any], spatial_width: int) -> Stack:
    """``members_of`` makes the members from their forests and units."""
    own, width = saved.own(STACK), PlainColumns(data).width
    forests, rows = [QuantileForest(**each) for each in own["forests"]], own["rows"]
    units, weights = np.array(own["units"], float), Weights(*(np.array(each, float) for each in own["weights"]))
    spatial, members = own["spatial"].reshape(2, len(rows), spatial_width), members_of(forests, units)
    require(
        are_indices(rows, len(data.rows.site)) and len(forests[-1].values) == len(rows),
        all(each.is_sound(width + spatial_width) for each in forests[:-1]) and forests[-1].is_sound(width),
        units.shape == (2, spatial_width) and len(forests) + 1 == len(members.prior_weights),
        weights.rows.shape == (len(weights.distances), len(forests) + 1),
        (np.diff(weights.distances, prepend=0) > 0).all(),
        all(np.isfinite(each).all() for each in (units, spatial, weights.rows)),
    )
    return Stack(rows, own["folds"].reshape(2, -1), spatial, members, weights, np.array(own["losses"], float))
