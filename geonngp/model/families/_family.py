"""What an observation model provides. One without a default must be written; the rest suit a positive amount."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations
from geonngp.model.families._predictive import Linked, Monotone, Predictive, Simulated, Simulator
from geonngp.model.parameters._blocks import ScalarBlock, Scales
from geonngp.model.parameters._priors import Priors
from geonngp.model.transforms._fixed import Transform

TRANSFORMED, LIMITS = "a transformed response", "detection limits"  # features that some families take
LARGEST_RATE = 1e18  # that numpy's generator of Poisson counts takes
SMALLEST, LARGEST = 1e-100, 1e100  # squares of values beyond these, summed, leave the range of a float
_ROUNDING = 1e-13
_STRATA, _WIDER = 10, 1.3  # of each normal that `log_predictive` integrates over, and the second one's margin
_LINK_SCALE = 2.0  # a large effect on the log or logit scale

Theta = Mapping[str, Array]  # the family's own parameters: each one value, or one for each draw
FAMILIES: dict[str, type["Family"]] = {}


class Fault(NamedTuple):
    rows: Array
    problem: str
    remedy: str


def negative_amounts(name: str, rows: Observations) -> Fault:
    remedy = (
        f"Empty those cells if that is a nodata code. If it is real, use yeojohnson({name}) with family='gaussian'."
    )
    return Fault(rows.response < 0, f"{name!r} is negative", remedy)


def is_constant(values: Array) -> Array:
    return np.ptp(values, axis=0) <= _ROUNDING * np.abs(values).max(axis=0, initial=0) + SMALLEST


class Family:
    """The distribution of one outcome given η, the linear predictor."""

    name: ClassVar[str]
    link: ClassVar[Transform] = Transform("log")
    takes: ClassVar[set[str]] = set()  # among the features that only some families have
    part_names: ClassVar[tuple[str, ...]] = ()  # if it has several linear predictors
    normal: ClassVar[bool] = False  # a measured value is normal on the model's scale
    gaussian: bool = False  # so are all the fitted rows given its blocks, and η can be integrated out
    uneven: bool = False  # θ changes each row's derivatives in its own way, so `reweighted` is only a rough guide
    needs_nugget: ClassVar[bool] = False  # the default prior keeps it from zero
    learnt: bool = False  # the model's scale depends on θ
    additive: ClassVar[bool] = False  # η is in the response's units, after its transform, and noise is added to it
    whole: ClassVar[bool] = False  # its values are counts, and so are its quantiles
    slope_sd: float | None = 2.5  # of the default prior, per sd of a covariate: it keeps separation finite

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def __init__(self, transform: Transform, rows: Observations) -> None:
        """Set up one outcome's likelihood.

        ``transform`` is the one in the formula, and ``rows`` are those that are fitted.
        """
        self.transform = self.link

    @classmethod
    def holds_units(cls, transform: Transform) -> bool:
        """Tell whether its rows hold the response itself, and not what the formula's transform makes of it."""
        return transform.learnt

    @classmethod
    def transformed(cls, rows: Observations) -> Array:
        """Return the rows to which the formula's transform applies."""
        return np.ones(len(rows.response), bool)

    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        """Yield values that the response cannot take."""
        yield from ()

    @classmethod
    def unlearnable(cls, rows: Observations) -> str:
        """Say what the response is, if nothing can be learnt from it."""
        if not is_constant(rows.response):
            return ""
        return f"constant, at {rows.response[0]:g}," if rows.response.any() or cls.additive else "all zero:"

    @classmethod
    def unsuited(cls, name: str, rows: Observations) -> str:
        """Say why this response as a whole needs another family, and which."""
        return ""

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        return []

    def scale(self, rows: Observations) -> float:
        """Return the size of a large change in η."""
        return _LINK_SCALE

    def rough_eta(self, rows: Observations) -> Array:
        """Return a finite η near each observation, from which to start."""
        return self.link.forward(rows.response)

    def warp(self, rows: Observations, theta: Theta) -> Array:
        """Return each response on the model's scale."""
        return self.rough_eta(rows)

    def peaks(self, rows: Observations, theta: Theta) -> Array:
        """Return the η to which each row's likelihood narrows as the family's own noise goes to zero, or NaN."""
        return np.full(len(rows.site), np.nan)

    def rough_theta(self, start: Theta) -> Theta:
        """Return the parameters for the first pseudo-data."""
        return start

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        """Return the terms of the log-density that depend on η. Any other may be among them."""
        raise NotImplementedError

    def log_normaliser(self, rows: Observations, theta: Theta) -> Array:
        """Return the other terms of the log-density that depend on θ."""
        return np.zeros(1)

    def log_constant(self, rows: Observations) -> Array:
        """Return the terms of the log-density that depend on neither η nor θ, one for each row."""
        return np.zeros(rows.response.shape)

    def log_density(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        return self.log_kernel(rows, eta, theta) + self.log_normaliser(rows, theta) + self.log_constant(rows)

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        """Return the first derivative in η, and minus the second."""
        raise NotImplementedError

    def score(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        return self.derivatives(rows, eta, theta)[0]

    def working(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        """Return `derivatives` with a curvature that is never negative.

        It steers the sampler, and need not be exact.
        """
        return self.derivatives(rows, eta, theta)

    def information(self, theta: Theta) -> Array:
        """Return what the curvatures are about proportional to."""
        return np.ones(1)

    def reweighted(self, rows: Observations, curvature: Array, before: Theta, theta: Theta) -> Array:
        """Return working curvatures that were found at ``before``, carried over to ``theta``."""
        return curvature * (self.information(theta) / self.information(before))

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        """Return the mean and the variance of these rows' responses, on the model's scale if noise is added there."""
        raise NotImplementedError

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        """Return a new observation in the user's units, as in `Predictive`."""
        raise NotImplementedError

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        """Return new responses for these rows."""
        return self.simulator(rng.random((2, *eta.shape)), theta)(eta)

    def mean(self, means: Array, variances: Array, theta: Theta) -> Array:
        """Return the mean of a new observation in the user's units, where η is normal."""
        return self.transform.moments(means, variances)[0]

    def expected(self, rows: Observations, means: Array, variances: Array, theta: Theta) -> Array:
        """Return the `mean` of these rows, with their trials."""
        return self.mean(means, variances, theta)

    def in_units(self, response: Array) -> Array:
        """Return what the rows hold, in the user's units."""
        return response

    def rescaler(self, scale: str, theta: Theta) -> Simulator | None:
        """Return the function from what the rows hold to the scale of the scores, unless that is the same."""
        return None

    def predictive(self, theta: Theta, scale: str, target: str) -> Predictive:
        """Return what the layers are of."""
        if scale == "model":
            return Monotone(Transform())
        mean, draw = partial(self.mean, theta=theta), partial(self.simulator, theta=theta)
        if target == "mean" or self.additive:
            return Simulated(mean, None if target == "mean" else draw)
        return Linked(mean, draw, self.link, self.whole, (self, *(each.tobytes() for each in theta.values())))

    def log_predictive(self, rows: Observations, means: Array, variances: Array, theta: Theta) -> Array:
        """Return the log-density of each response, where η is normal.

        The likelihood may be far narrower than that normal, or far wider. So half of the nodes follow the normal, and
        half its product with the likelihood. They shift from draw to draw, and their errors cancel in a mean.
        """
        peak, variances = self.warp(rows, theta), np.maximum(variances, SMALLEST)
        score, curvature = self.working(rows, peak, theta)
        narrow = 1 / (1 / variances + curvature)
        centers = means, means + narrow * (curvature * (peak - means) + score)
        sds, total = (np.sqrt(variances), _WIDER * np.sqrt(narrow)), np.full(means.shape, -np.inf)
        shifts = (np.arange(1, means.shape[-1] + 1) * (np.sqrt(5) - 1) / 2) % 1
        for own, stratum in np.ndindex(2, _STRATA):
            node = ndtri((stratum + shifts) / _STRATA)
            eta = centers[own] + sds[own] * node
            other = (centers[own] - centers[1 - own] + sds[own] * node) / sds[1 - own]
            heights = [-0.5 * node**2 - np.log(sds[own]), -0.5 * other**2 - np.log(sds[1 - own])]
            total = np.logaddexp(total, self.log_kernel(rows, eta, theta) + heights[own] - np.logaddexp(*heights))
        return total - np.log(_STRATA) + self.log_normaliser(rows, theta) + self.log_constant(rows)

    def is_binary(self, trials: Array) -> bool:
        """Tell whether the responses are presences, which have scores of their own."""
        return False
