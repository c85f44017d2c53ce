"""Newton's method on a log-density, by finite differences in the frame of its own curvature."""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array

_DIFFERENCE = 0.4  # in standard deviations: above the solver's noise, and below the posterior's own curvature
_LONGEST_STEP = 1.2  # in coordinates: about a factor of 3, beyond which a quadratic is no guide
_SHRINKS = (0.3, 0.1, 0.02)  # tried in turn on a step that does not climb
_FLATTEST, _SHARPEST = 1e-3, 10.0  # curvatures in the old frame: the least that counts, and the most if it fitted
_SMALL_GAIN, _SMALL_GAIN_EACH = 0.5, 0.1  # the point was then within about a standard deviation of the mode
_DAMPINGS = (0.0, *np.logspace(-1, 8, 55))
_WIDEST = 1.5  # a coordinate that the data say nothing about still has a prior about this wide


class Density:
    """A log-density of rows of points."""

    def __call__(self, points: Array) -> Array:
        raise NotImplementedError

    def probe(self, point: Array, steps: Array, height: float) -> tuple[Array, Array]:
        """Return the density's rises over each step and over its reverse, as two rows, and its curvature in those
        steps.
        """
        d, (first, second) = len(steps), np.triu_indices(len(steps), 1)
        rises = self(point + np.vstack([steps, -steps, steps[first] + steps[second]])) - height
        up, down, both = rises[:d], rises[d : 2 * d], rises[2 * d :]
        with np.errstate(invalid="ignore"):
            curvature = np.diag(-(up + down))
            curvature[first, second] = curvature[second, first] = up[first] + up[second] - both
        return np.array([up, down]), curvature


class Mode(NamedTuple):
    point: Array
    frame: Array  # columns: one standard deviation along each principal axis


def newton_step(density: Density, mode: Mode, height: float) -> tuple[Mode, float, bool]:
    """Return a better mode, its height, and whether the given one was good already."""
    point, d = mode.point, len(mode.point)
    (up, down), curvature = density.probe(point, _DIFFERENCE * mode.frame.T, height)
    if not np.isfinite([up, down, *curvature]).all():
        return Mode(point, mode.frame / 4), height, False
    sizes, axes = np.linalg.eigh(curvature / _DIFFERENCE**2)
    directions, widths, _ = np.linalg.svd(mode.frame @ axes / np.sqrt(np.maximum(np.abs(sizes), _FLATTEST)))
    frame = directions * np.minimum(widths, _WIDEST)

    gradient = np.linalg.solve(mode.frame.T, (up - down) / (2 * _DIFFERENCE))
    candidates = point + np.array([_damped(frame, gradient, _LONGEST_STEP * reach) for reach in (1, 1 / 3)])
    heights = density(candidates)
    for shrink in _SHRINKS:
        if heights.max() > height:
            break
        candidates = point + shrink * (candidates - point)
        heights = density(candidates)
    gain = max(heights.max() - height, 0)
    found = sizes.max() < _SHARPEST and gain < _SMALL_GAIN + _SMALL_GAIN_EACH * d
    return Mode(candidates[heights.argmax()] if gain else point, frame), height + gain, found


def _damped(frame: Array, gradient: Array, reach: float) -> Array:
    """Return Levenberg's step: Newton's, with the ill-determined directions shortened until it is within reach."""
    squared_widths = (frame**2).sum(axis=0)
    for damping in _DAMPINGS:
        step = frame @ (frame.T @ gradient / (1 + damping * squared_widths))
        if np.abs(step).max() <= reach:
            break
    return step
