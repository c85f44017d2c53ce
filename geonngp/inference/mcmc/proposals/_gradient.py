"""A gradient correction of the proposals, where θ depends on the latent part: with binary data or smooth kernels."""

from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.inference.mcmc._newton import Mode
from geonngp.inference.mcmc._target import Target
from geonngp.inference.mcmc.proposals._proposal import Tilt
from geonngp.model.parameters._blocks import Parameters


class GradientCorrection(NamedTuple):
    """The gradient of the log-likelihood at the mode, less that for the latent part on which the surrogate was fitted.

    It is taken at fixed values of θ, so their costly stages are prepared once, and the proposal does not depend on θ.
    """

    target: Target
    stages: list[tuple[Parameters, Any]]  # at the mode, and one standard deviation from it along each axis
    center: Array  # the mode's features
    per_feature: Array  # takes a change in them to steps along the axes
    reference: Array

    @classmethod
    def at(cls, target: Target, mode: Mode, latent: Any) -> "GradientCorrection | None":
        """Return None if the density vanishes within a step of the mode."""
        steps = target.space.decode(np.vstack([mode.point, mode.point + mode.frame.T]))
        states = list(filter(None, (target.try_state(steps.one(k), latent) for k in range(len(mode.point) + 1))))
        if len(states) <= len(mode.point):
            return None
        features, values = target.space.features(steps), np.array([state.log_likelihood for state in states])
        stages = [(state.parameters, state.stage) for state in states]
        return cls(target, stages, features[0], np.linalg.pinv(features[1:] - features[0]), values[1:] - values[0])

    def gradient(self, latent: Any) -> Array:
        """Return the change of the log-likelihood over one standard deviation along each axis."""
        try:
            with np.errstate(all="ignore"):
                values = np.array([self.target.evaluate(*pair, latent).log_likelihood for pair in self.stages])
        except np.linalg.LinAlgError:
            return np.zeros(len(self.reference))
        return values[1:] - values[0] - self.reference if np.isfinite(values).all() else np.zeros(len(self.reference))

    def tilt(self, latent: Any) -> Tilt:
        """Return the tilt for this latent part: roughly normalised, as it would be for a standard normal."""
        gradient = self.gradient(latent)
        slopes = self.per_feature @ gradient
        return Tilt(slopes, -self.center @ slopes - 0.5 * gradient @ gradient)
