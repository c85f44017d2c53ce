"""Random-walk Metropolis proposals that tune themselves during warm-up."""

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
