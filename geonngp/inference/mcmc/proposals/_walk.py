"""Random-walk Metropolis proposals that tune themselves during warm-up."""

import math
from collections.abc import Callable

import numpy as np

from geonngp._types import Array, Rng

_BEST_RATE, _BEST_RATE_ALONE = 0.234, 0.44  # of acceptance, in many dimensions and in one (Roberts and Rosenthal)
_FEW_DIMENSIONS = 0.2  # over the dimension, added to the first of those
# Per dimension before the shape is learnt; the old one's share, so it cannot collapse.
_VISITS_EACH, _OLD_SHAPE = 32, 0.1
_FIRST_SIZE, _LARGEST_SIZE = 0.3, 5.0  # in coordinates, whose priors are about 1 wide


def _gain(steps: int) -> float:
    """Return how fast a step size adapts: ever more slowly, so that it settles."""
    return 2 / np.sqrt(steps + 3)


def acceptance(log_ratio: float) -> float:
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


class Walk:
    """Steps shaped like ``root``. Their size follows the acceptance rate, and their shape the points visited."""

    def __init__(self, root: Array) -> None:
        self.dimension = len(root)
        self._root, self._size = root, 2.0 / np.sqrt(max(len(root), 1))
        self._wanted = _BEST_RATE + _FEW_DIMENSIONS / max(len(root), 1)
        self._visited: list[Array] = []

    def step(self, rng: Rng) -> Array:
        return self._size * self._root @ rng.standard_normal(self.dimension)

    def learn(self, probability: float, point: Array) -> None:
        self._visited.append(point)
        count = len(self._visited)
        self._size *= np.exp((probability - self._wanted) * _gain(count))
        if count >= _VISITS_EACH * self.dimension and count & (count - 1) == 0:  # at each doubling, from the later half
            recent = np.array(self._visited[count // 2 :])
            step = self._size * self._root
            root = np.linalg.cholesky(np.atleast_2d(np.cov(recent.T)) + _OLD_SHAPE * step @ step.T)
            self._size *= np.exp((np.linalg.slogdet(self._root)[1] - np.linalg.slogdet(root)[1]) / self.dimension)
            self._root = root

    def advance(self, point: Array, density: Callable[[Array], float], steps: int, rng: Rng, adapt: bool) -> Array:
        """Take some Metropolis steps. ``density`` is called at the given point first."""
        height = density(point)
        for _ in range(steps if self.dimension else 0):
            proposed = point + self.step(rng)
            with np.errstate(all="ignore"):
                new_height = density(proposed)
            probability = acceptance(new_height - height)
            if rng.random() < probability:
                point, height = proposed, new_height
            if adapt:
                self.learn(probability, point)
        return point


class Walks:
    """Independent walks of single numbers, side by side."""

    def __init__(self, count: int) -> None:
        self._sizes, self._steps = np.full(count, _FIRST_SIZE), 0

    def advance(
        self, point: Array, density: Callable[[Array], Array], active: Array | bool, steps: int, rng: Rng, adapt: bool
    ) -> Array:
        """Step as `Walk.advance` does, with a density for each number. Only the ``active`` ones move."""
        heights = density(point)
        for _ in range(steps):
            proposed = point + active * self._sizes * rng.standard_normal(len(point))
            with np.errstate(all="ignore"):
                new_heights = density(proposed)
                probabilities = np.nan_to_num(np.exp(np.minimum(new_heights - heights, 0)))
            accepted = rng.random(len(point)) < probabilities
            point, heights = np.where(accepted, proposed, point), np.where(accepted, new_heights, heights)
            if adapt:
                self._steps += 1
                change = np.exp(active * (probabilities - _BEST_RATE_ALONE) * _gain(self._steps))
                self._sizes = np.minimum(self._sizes * change, _LARGEST_SIZE)
        return point
