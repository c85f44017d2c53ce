"""Hamiltonian Monte Carlo for variables that are nearly standard normal.

That normal's own motion is a rotation, which is made exactly. The rest of the density kicks the momentum in between.
"""

from collections.abc import Callable

import numpy as np

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng

QUARTER_TURN = np.pi / 2  # it gives an independent draw of a standard normal


def trajectory(
    position: Array, remainder: Callable[[Array], Array], step: float, count: int, rng: Rng
) -> tuple[Array, float]:
    """The end of ``count`` steps, and the kinetic energy lost on the way.

    ``remainder`` is the gradient of the log-density, less that of a standard normal. A kick of sin(step), in place of
    the usual step, keeps the energy to first order wherever that remainder is linear.
    """
    momentum = rng.standard_normal(position.shape)
    energy, point = np.vdot(momentum, momentum), np.stack([position, momentum])
    for k in range(count):
        checkpoint()
        point = _rotated(point, step if k else step / 2)
        point[1] += np.sin(step) * remainder(point[0])
    position, momentum = _rotated(point, step / 2)
    return position, 0.5 * float(energy - np.vdot(momentum, momentum))


def _rotated(point: Array, angle: float) -> Array:
    cosine, sine = np.cos(angle), np.sin(angle)
    return (np.array([[cosine, sine], [-sine, cosine]]) @ point.reshape(2, -1)).reshape(point.shape)
