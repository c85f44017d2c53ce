"""A gradient correction of the proposals, where θ depends on the latent part: with binary data or smooth kernels."""

from typing import Any

import numpy as np

from geonngp._types import Array
from geonngp.model._blocks import Parameters
from geonngp.sampling._target import Target
from geonngp.sampling.proposals._independent import bounded
from geonngp.sampling.proposals._sieve import LogWeights


class GradientCorrection:
    """The gradient of the log-likelihood at the mode, less that for the latent part on which the surrogate was fitted.

    It is taken at fixed values of θ, so their costly stages are prepared once, and the proposal does not depend on θ.
    """

    def __init__(self, target: Target, center: Parameters, around: Parameters, latent: Any) -> None:
        self._target, self._center = target, target.space.features(center.stacked())[0]
        steps = [center, *(around.one(k) for k in range(len(around["rate"])))]
        self._stages = [(step, target.prepare(step)) for step in steps]
        self._per_feature = np.linalg.pinv(target.space.features(around) - self._center)
        self._reference = self._rises(latent)

    def _rises(self, latent: Any) -> Array:
        values = np.array([self._target.evaluate(*pair, latent).log_likelihood for pair in self._stages])
        return values[1:] - values[0]

    def gradient(self, latent: Any) -> Array:
        """The change of the log-likelihood over one standard deviation along each axis."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._rises(latent) - self._reference, posinf=0, neginf=0)

    def weigher(self, latent: Any) -> LogWeights:
        """The candidates' weights for this latent part: roughly normalised, as they would be for a standard normal."""
        gradient = self.gradient(latent)
        slopes, normaliser = self._per_feature @ gradient, 0.5 * gradient @ gradient
        return lambda each: bounded(
            each.log_ratio + np.nan_to_num((each.features - self._center) @ slopes) - normaliser
        )
