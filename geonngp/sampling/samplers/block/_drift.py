"""How the pseudo-data of a family that is not Gaussian follow θ.

They are matched anew one step from the mode along each axis, and taken as linear between. A surface with more variance
parts presences from absences further, for instance, and pseudo-data that stood still would tie θ to the latent part.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array

_MOST_STEPS, _MOST_LOG_RATIO = 4.0, 3.0  # from the mode, and of a curvature: further out a line is no guide
_NEAR = 0.5  # but it is within this share of a large change of θ, which with many rows is many steps


class PseudoData(NamedTuple):
    values: Array
    precisions: Array

    def about(self, mean: Array) -> Array:
        """The log-curvature and the slope of each row's log-density there. Unlike a value, a slope is never huge."""
        return np.array([np.log(self.precisions), self.precisions * (self.values - mean)])


class Drift(NamedTuple):
    center: Array  # the mode's features
    per_feature: Array  # takes a change in them to steps along the axes
    sizes: Array  # of those steps, as shares of a large change
    mean: Array  # of η at the mode, on the scale of the values
    changes: Array  # (axes, 2, rows): of `PseudoData.about`, in one step

    def moved(self, data: PseudoData, features: Array) -> PseudoData:
        most = np.maximum(_MOST_STEPS, _NEAR / self.sizes)
        steps = np.clip((features - self.center) @ self.per_feature, -most, most)
        log_ratios, slopes = np.tensordot(steps, self.changes, 1)
        precisions = data.precisions * np.exp(np.clip(log_ratios, -_MOST_LOG_RATIO, _MOST_LOG_RATIO))
        return PseudoData(self.mean + (data.precisions * (data.values - self.mean) + slopes) / precisions, precisions)
