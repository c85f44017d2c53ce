"""Random-walk Metropolis proposals that tune themselves during warm-up."""

from collections.abc import Callable

import numpy as np

from geonngp._types import Array, Rng


def acceptance(log_ratio: float) -> float:
    return 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0.0)))


class Walk:
    """Steps shaped like ``root``. Their size follows the acceptance rate, and their shape the points visited."""

    def __init__(self, root: Array) -> None:
        self.dimension = len(root)
        self._root, self._size = root, 2.0 / np.sqrt(max(len(root), 1))
        self._wanted = 0.234 + 0.2 / max(len(root), 1)
        self._visited: list[Array] = []

    def step(self, rng: Rng) -> Array:
        return self._size * self._root @ rng.standard_normal(self.dimension)

    def learn(self, chance: float, point: Array) -> None:
        self._visited.append(point)
        count = len(self._visited)
        self._size *= np.exp((chance - self._wanted) * 2 / np.sqrt(count + 3))
        if count >= 32 * self.dimension and count & (count - 1) == 0:  # at each doubling, from the later half
            recent = np.array(self._visited[count // 2 :])
            step = self._size * self._root
            root = np.linalg.cholesky(np.atleast_2d(np.cov(recent.T)) + 0.1 * step @ step.T)
            self._size *= np.exp((np.linalg.slogdet(self._root)[1] - np.linalg.slogdet(root)[1]) / self.dimension)
            self._root = root

    def advance(self, point: Array, density: Callable[[Array], float], steps: int, rng: Rng, adapt: bool) -> Array:
        """Take some Metropolis steps. ``density`` is called at the given point first."""
        height = density(point)
        for _ in range(steps if self.dimension else 0):
            proposed = point + self.step(rng)
            with np.errstate(all="ignore"):
                new_height = density(proposed)
            chance = acceptance(new_height - height)
            if rng.random() < chance:
                point, height = proposed, new_height
            if adapt:
                self.learn(chance, point)
        return point


class Walks:
    """Independent walks of single numbers, side by side."""

    def __init__(self, count: int) -> None:
        self._sizes, self._steps = np.full(count, 0.3), 0

    def advance(
        self, point: Array, density: Callable[[Array], Array], active: Array | bool, steps: int, rng: Rng, adapt: bool
    ) -> Array:
        """As `Walk.advance`, with a density for each number. Only the ``active`` ones move."""
        heights = density(point)
        for _ in range(steps):
            proposed = point + active * self._sizes * rng.standard_normal(len(point))
            with np.errstate(all="ignore"):
                new_heights = density(proposed)
                chances = np.nan_to_num(np.exp(np.minimum(new_heights - heights, 0)))
            accepted = rng.random(len(point)) < chances
            point, heights = np.where(accepted, proposed, point), np.where(accepted, new_heights, heights)
            if adapt:
                self._steps += 1
                self._sizes = np.minimum(
                    self._sizes * np.exp(active * (chances - 0.44) * 2 / np.sqrt(self._steps + 3)), 5
                )
        return point


def wander(density: Callable[[Array], Array], start: Array, rng: Rng, count: int = 1000) -> Array:
    """Rough draws of a cheap density, such as a prior: the ends of many walks, one coordinate at a time."""
    points = np.tile(start, (count, 1))
    heights = density(points)
    for step in range(80 * len(start)):
        proposed = points.copy()
        proposed[:, step % len(start)] += rng.standard_normal(count) * rng.lognormal(0, 1.3, count)
        with np.errstate(all="ignore"):
            new_heights = density(proposed)
            accepted = np.log(rng.random(count)) < new_heights - heights
        points[accepted], heights[accepted] = proposed[accepted], new_heights[accepted]
    return points
