"""Parameter blocks. θ is a list of them, and each knows all that the rest of the package needs of its parameters."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.model.parameters._priors import Priors, per_name
from geonngp.model.parameters._scalar import Scalar, variance
from geonngp.nngp._kernels import Correlation, Kernel

FAR_NOISE = (0.05, 0.8)  # of the residual variance, in the two far starts
_FARTHEST = 4.0  # of a far start, in coordinates: well inside a bounded prior


class Parameters(dict[str, Array]):
    """θ in its own units, by the names under which it is saved. Every array may have a leading axis of many values."""

    features: Array | None = None  # of one value, once they are known

    def one(self, index: int | slice | Array) -> "Parameters":
        return Parameters({name: part[index] for name, part in self.items()})

    def stacked(self) -> "Parameters":
        return Parameters({name: part[None] for name, part in self.items()})

    def correlations(self, kernel: Kernel, nugget: float = 0.0) -> list[Correlation]:
        anisotropy = (float(self["stretch"][0]), float(self["stretch"][1]))
        return [
            Correlation(kernel, rate, shape, anisotropy, kernel.jitter + nugget, self.along_rate(kernel, k))  # type: ignore[arg-type]
            for k, (rate, shape) in enumerate(zip(self["rate"], self["shape"]))
        ]

    def along_rate(self, kernel: Kernel, factor: int) -> Array | None:
        """Return a field's rate along the further axis, if there is one.

        The first changes along it, and the others last.
        """
        if "along" not in self:
            return None
        rate = kernel.reach(self["shape"][..., 0]) / self["along"][..., 0]
        return np.zeros_like(rate) if factor else rate


class Variable(NamedTuple):
    """Rows of the summary: draws, and the labels along each of their further axes."""

    name: str
    values: Array
    labels: dict[str, list[str]]


class Field(NamedTuple):
    """A Gaussian process of unit variance, as a term of the linear predictor."""

    term: int  # the varying term that it multiplies
    name: str  # of that term
    role: str = ""  # among the intercept's: "changing" along the axis, "lasting", or of "short" or "long" range

    @property
    def label(self) -> str:
        return f"{self.name},{self.role}" if self.role else self.name


@dataclass(frozen=True)
class Scales:
    """What default priors are scaled to."""

    outcomes: list[str]
    noise: Array  # their residual standard deviations, or 1 on a log or logit scale
    fields: list[Field]
    surfaces: Array  # the standard deviation at which each would explain all the residual
    to_user: Array  # S of w_user = S w, where the varying terms were standardised
    spacing: float
    extent: float

    @property
    def terms(self) -> list[str]:
        return [each.label for each in self.fields]

    @property
    def summands(self) -> int:
        """Count the first fields, if these add up to one surface; and else return 0."""
        return sum(bool(each.role) for each in self.fields)

    @property
    def along(self) -> bool:
        return any(each.role == "changing" for each in self.fields)

    @property
    def exchangeable(self) -> list[int]:
        """Return the fields of the short and the long range, which have one prior unless the user says otherwise."""
        return [k for k, each in enumerate(self.fields) if each.role in ("short", "long")]


class Block:
    """``x`` holds rows of unbounded coordinates. Those that are not ``free`` are fixed by the prior, and stay 0."""

    free: Array
    prior_fields: set[str]  # of `Priors`, that it reads
    far: Mapping[int, Iterable[float]] = {}  # by coordinate, its values in the two far starts

    def starts(self) -> Array:
        """Return three rows: a typical point, one with a short range and little noise, and one with the opposite."""
        return np.zeros((3, len(self.free)))

    def decode(self, x: Array, earlier: Parameters) -> dict[str, Array]:
        raise NotImplementedError

    def log_prior(self, x: Array, parameters: Parameters) -> Iterator[Array]:
        """Yield the terms of the coordinates' log-density, so with the Jacobian."""
        raise NotImplementedError

    def features(self, parameters: Parameters) -> Array:
        """Return a feature for each coordinate, such that the log-likelihood is nearly quadratic in them."""
        raise NotImplementedError

    def feature_units(self, typical: Array) -> Array:
        """Return a change of each feature over which the likelihood curves, given their typical sizes."""
        return np.ones(len(typical))

    def variables(self, parameters: Parameters) -> Iterator[Variable]:
        raise NotImplementedError


class ScalarBlock(Block):
    """Numbers with a prior each. ``row`` is their name in the summary and in `Priors`."""

    def __init__(
        self, name: str, scalars: list[Scalar], feature: Callable[[Array], Array] = np.log, row: str = ""
    ) -> None:
        self.name, self.scalars, self._feature, self._row = name, scalars, feature, row or name
        self.free, self.prior_fields = np.array([each.free for each in scalars], bool), {self._row}
        self.labels: dict[str, list[str]] = {}
        self.far: dict[int, Iterable[float]] = {}

    def starts(self) -> Array:
        starts = np.tile([each.start() for each in self.scalars], (3, 1))
        for k, values in self.far.items():
            if self.free[k]:
                starts[1:, k] = np.clip([self.scalars[k].coordinate(value) for value in values], -_FARTHEST, _FARTHEST)
        return starts

    def decode(self, x: Array, earlier: Parameters) -> dict[str, Array]:
        values = np.empty(x.shape)
        for k, each in enumerate(self.scalars):
            values[:, k] = each.value(x[:, k])
        return {self.name: values}

    def log_prior(self, x: Array, parameters: Parameters) -> Iterator[Array]:
        return (each.log_prior(x[:, k]) for k, each in enumerate(self.scalars))

    def features(self, parameters: Parameters) -> Array:
        return self._feature(parameters[self.name])

    def variables(self, parameters: Parameters) -> Iterator[Variable]:
        yield Variable(self._row, parameters[self.name], self.labels)


class VarianceBlock(ScalarBlock):
    """Variances, whose roots are of about these ``sizes``. The likelihood is flat in the log of one near zero."""

    def __init__(self, name: str, row: str, priors: Priors, names: list[str], sizes: Array) -> None:
        scalars = [variance(row, prior, size) for prior, size in zip(per_name(priors, row, names), sizes)]
        super().__init__(name, scalars, np.sqrt, row)
        self._sizes = sizes

    def features(self, parameters: Parameters) -> Array:
        return super().features(parameters) / self._sizes

    def feature_units(self, typical: Array) -> Array:
        return 2 * typical  # as a change of 1 in the log of the variance, twice over


def noise_block(scales: Scales, priors: Priors) -> VarianceBlock:
    """Return the nugget τ² of each outcome."""
    block = VarianceBlock("noise", "tau2", priors, scales.outcomes, scales.noise)
    block.labels = {"outcome": scales.outcomes} if len(scales.outcomes) > 1 else {}
    block.far = {k: (FAR_NOISE[0] * size**2, FAR_NOISE[1] * size**2) for k, size in enumerate(scales.noise)}
    return block


def axis_scale_of(parts: Sequence[Parameters], kernel: Kernel) -> float:
    """Return the distance in space over which the changing surface varies as much as over one unit along its axis."""
    return float(np.exp(np.mean([np.log(each.along_rate(kernel, 0) / each["rate"][..., 0]) for each in parts])))  # type: ignore[operator]
