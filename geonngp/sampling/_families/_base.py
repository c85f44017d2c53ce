"""What a family provides."""

from typing import ClassVar

from geonngp._types import Array, Rng

LARGEST_LOG_MEAN = 200.0  # keeps exp finite on wild proposals


class Family:
    """``eta`` is the linear predictor. ``spread`` is the dispersion or the noise variance, where there is one."""

    name: ClassVar[str]
    link: ClassVar[str]
    dispersed: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False

    def log_kernel(self, y: Array, eta: Array, trials: Array, spread: Array) -> Array:
        """The terms of the log-density that depend on the parameters."""
        raise NotImplementedError

    def log_constant(self, y: Array, trials: Array) -> Array:
        """The other terms."""
        raise NotImplementedError

    def derivatives(self, y: Array, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        """The first derivative in eta, and minus the second."""
        raise NotImplementedError

    def moments(self, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and the variance of an observation."""
        raise NotImplementedError

    def draw(self, eta: Array, trials: Array, spread: Array, rng: Rng) -> Array:
        raise NotImplementedError

    def rough_eta(self, y: Array, trials: Array) -> Array:
        """A finite linear predictor near each observation, from which to start."""
        raise NotImplementedError
