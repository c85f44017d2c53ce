"""The blocks of the factors' correlation: their decays and shapes, and their anisotropy."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.model.parameters._blocks import Block, Parameters, ScalarBlock, Scales, Variable
from geonngp.model.parameters._priors import Distribution, Fixed, InverseGamma, LogNormal, Priors, Uniform, per_name
from geonngp.model.parameters._scalar import Scalar, scalar
from geonngp.nngp._kernels import RANGE_CORRELATION, Kernel

_SHORT_RANGE = 3.0  # in site spacings: the default leaves 5% for shorter ranges, which look like a nugget
_SHORT_FRACTION = 0.2  # of the extent: that limit instead, where the sites are few
_SMOOTHNESS = LogNormal(0.0, 0.8)  # from 0.2 to 5
_TYPICAL_SHAPE, _SHAPE_FLOOR = 0.6, 0.1  # just smoother than the exponential; keeps the log of a shape of 0 finite
_PHI_TIMES_RANGE = 3.0  # for the exponential kernel, which is near enough for a start
_ALONG_SD = 1.0  # of the log of the range along an axis that has two values
_LONG_ALONG = 10.0  # in extents of the axis: a range at which the changing surface nearly lasts
_ANISOTROPY_SD = 0.7  # leaves 5% for a ratio of ranges above 5.5

# By a field's role, its range in the two far starts: short (0) or long (1). Either of a changing and a lasting surface
# can carry the broad pattern, and leave the fine one to the other. Two scales keep their order.
_FAR_ORDERS = {"": [0, 1], "changing": [0, 1], "lasting": [1, 0]}


class DecayBlock(ScalarBlock):
    """Each factor's range or φ, whichever has the prior, and then its shape. They are saved as rate and shape."""

    def __init__(self, scales: Scales, priors: Priors, kernel: Kernel) -> None:
        self._kernel, self._scales, terms = kernel, scales, scales.terms
        short = min(_SHORT_RANGE * scales.spacing, _SHORT_FRACTION * scales.extent)
        default, typical = InverseGamma(1.0, -short * math.log(RANGE_CORRELATION)), math.sqrt(short * scales.extent)
        phis, ranges = per_name(priors, "phi", terms), per_name(priors, "range", terms)
        ends = {"changing": short, "short": short, "lasting": scales.extent, "long": scales.extent}
        starts = [math.sqrt(typical * ends[each.role]) if each.role else typical for each in scales.fields]
        decays = [
            scalar("phi", phi, _PHI_TIMES_RANGE / start) if phi else scalar("range", reach or default, start)
            for phi, reach, start in zip(phis, ranges, starts)
        ]
        super().__init__("decay", decays + self._shapes(priors))
        self._by_phi, far = [phi is not None for phi in phis], np.array([_SHORT_RANGE * scales.spacing, scales.extent])
        for k, (each, phi) in enumerate(zip(scales.fields, phis)):
            if (order := _FAR_ORDERS.get(each.role)) is not None:
                self.far[k] = (_PHI_TIMES_RANGE / far[order]) if phi else far[order]
        given, pair = (phis, ranges, per_name(priors, "nu", terms)), scales.exchangeable
        self.alike = bool(pair) and all(each[pair[0]] == each[pair[1]] for each in given)
        free_nu = kernel.shape_name == "nu" and kernel.fixed_shape is None
        self.prior_fields = {"phi", "range", *(["nu"] if free_nu else [])} if terms else set()

    def _shapes(self, priors: Priors) -> list[Scalar]:
        kernel, terms = self._kernel, self._scales.terms
        if kernel.fixed_shape is not None:
            return [Scalar(Fixed(kernel.fixed_shape), kernel.fixed_shape, 0, math.inf)] * len(terms)
        default = _SMOOTHNESS if kernel.shape_name == "nu" else Uniform(*kernel.shape_limits)
        given = per_name(priors, "nu", terms)
        return [scalar(kernel.shape_name, prior or default, _TYPICAL_SHAPE, kernel.shape_limits) for prior in given]

    def decode(self, x: Array, earlier: Parameters) -> dict[str, Array]:
        values, q = super().decode(x, earlier)[self.name], len(self._by_phi)
        decay, shape = values[:, :q], values[:, q:]
        rate = np.where(self._by_phi, decay / self._kernel.phi_per_rate(shape), self._kernel.reach(shape) / decay)
        return {"rate": rate, "shape": shape}

    def features(self, parameters: Parameters) -> Array:
        rate, shape = (parameters[name][:, : len(self._by_phi)] for name in ("rate", "shape"))
        return np.log(np.concatenate([rate * self._scales.spacing, shape + _SHAPE_FLOOR], axis=1))

    def variables(self, parameters: Parameters) -> Iterator[Variable]:
        return decay_variables(self._kernel, parameters, {"term": self._scales.terms})


def decay_variables(kernel: Kernel, parameters: Parameters, labels: dict[str, list[str]]) -> Iterator[Variable]:
    rate, shape = parameters["rate"], parameters["shape"]
    yield Variable("phi", rate * kernel.phi_per_rate(shape), labels)
    yield Variable("range", kernel.reach(shape) / rate, labels)
    if kernel.shape_name:
        yield Variable("nu", shape, labels) if kernel.shape_name == "nu" else Variable("a", 1 / rate, labels)


class AnisotropyBlock(Block):
    """The anisotropy that all factors share, as `Correlation` takes it."""

    def __init__(self, anisotropic: bool) -> None:
        self.free, self.prior_fields = np.full(2, anisotropic), set()

    def decode(self, x: Array, earlier: Parameters) -> dict[str, Array]:
        return {"stretch": x}

    def log_prior(self, x: Array, parameters: Parameters) -> Iterator[Array]:
        yield -0.5 * (x**2).sum(axis=1) / _ANISOTROPY_SD**2

    def features(self, parameters: Parameters) -> Array:
        return parameters["stretch"]

    def variables(self, parameters: Parameters) -> Iterator[Variable]:
        """Yield the direction and the ratio.

        The longest range's direction is clockwise from the y axis, and within 90° of its mean so that it has quantiles.
        """
        anisotropy = parameters["stretch"]
        angles, middle = (
            90 - np.degrees(np.arctan2(*part.T[::-1])) / 2 for part in (anisotropy, anisotropy.mean(axis=0))
        )
        if self.free.all():
            yield Variable("anisotropy_direction", middle + (angles - middle + 90) % 180 - 90, {})
            yield Variable("anisotropy_ratio", np.exp(np.hypot(*anisotropy.T)), {})


class AlongScale(NamedTuple):
    """The further axis, in its own units."""

    name: str
    spacing: float
    extent: float

    @property
    def typical(self) -> float:
        return math.sqrt(self.spacing * self.extent)


def along_block(axis: AlongScale, prior: Distribution | None) -> ScalarBlock:
    """Return the block of the range along an axis.

    The default reaches from a surface that is new at each step to one that hardly changes.
    """
    default = LogNormal(math.log(axis.typical), _ALONG_SD + math.log(axis.extent / axis.spacing) / 4)
    block = ScalarBlock("along", [scalar("range", prior or default, axis.typical)], row="range")
    block.labels, block.far = {"axis": [axis.name]}, {0: (axis.spacing, _LONG_ALONG * axis.extent)}
    return block
