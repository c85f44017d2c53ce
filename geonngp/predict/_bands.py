"""The layers of one band: of a single period or depth, of the mean over an interval, or of a change."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geonngp._types import Array
from geonngp.predict._distribution import Classes, Replicated
from geonngp.predict._points import batches
from geonngp.predict._predictor import Estimand, Layer, Predictor, Targets
from geonngp.predict._slices import Node

_VALUES = 4000  # places times nodes, whose replicates are held at once


def band_layers(
    targets: list[Targets],
    nodes: list[Node],
    layers: Mapping[str, Layer],
    estimand: Estimand,
    level: float,
    predictor: Predictor,
) -> dict[str, Array]:
    """Summarise the weighted sum over the nodes, which have the same places, from draws that are joint across them."""
    if len(nodes) == 1 or not layers:
        return predictor.layers(targets[0], layers, estimand, level)
    found, labels = {name: np.full(len(targets[0].points), np.nan) for name in layers}, predictor.data.design.labels
    weights, classes = np.array([node.weight for node in nodes]), labels and not nodes[-1].span
    known: Any = np.array([[own.known(k) for own in targets] for k in range(len(targets[0].design))]).all(axis=1)
    for rows in batches(np.flatnonzero(known.any(axis=0)), max(_VALUES // len(nodes) // max(len(labels), 1), 1)):
        own, wanted = [each.take(rows) for each in targets], {name: each.statistic for name, each in layers.items()}
        if classes or "mean" in wanted.values():  # it is that of the nodes' own layers, as an area's is
            means = np.tensordot(weights, [predictor.means(each, estimand) for each in own], 1)
        if classes:
            parts = Classes(means.T).statistics(wanted, level)
        else:
            sums, parts = np.tensordot(weights, predictor.paths(own, [node.span for node in nodes], estimand), 1), {}
            for series in {each.outcome for each in layers.values()}:
                names = {name: each for name, each in wanted.items() if layers[name].outcome == series}
                parts |= Replicated(sums[series]).statistics(names, level)
                parts |= {name: means[series] for name, each in names.items() if each == "mean"}
        for name, values in parts.items():
            found[name][rows] = np.where(known[0 if labels else layers[name].outcome, rows], values, np.nan)
    return found
