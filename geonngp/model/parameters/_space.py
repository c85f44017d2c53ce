"""The space of the covariance parameters θ, in the unbounded coordinates that are sampled.

A surface that is rough at the spacing of the sites looks like a nugget. The data then pin down the sum of the two
variances and not their shares, so the posterior is a thin arc. In the log of the radius and the probits of the angles,
it is straight, and ends in short tails.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, ndtr, ndtri, ndtri_exp

from geonngp._types import Array, Rng
from geonngp.model.parameters._blocks import Block, Parameters, ScalarBlock, Scales, Variable
from geonngp.model.parameters._correlation import AnisotropyBlock, DecayBlock
from geonngp.model.parameters._loading import LoadingBlock
from geonngp.model.parameters._priors import PenalisedVariance, Priors
from geonngp.model.parameters._scalar import LIMIT, MEAN_SD, exponential_quantile, wander
from geonngp.nngp._kernels import Kernel

_RIGHT_ANGLE = np.pi / 2
# Two scales with one prior can trade places, so the posterior has two copies of everything. Weights that add up to one
# over each such pair favour one copy, and leave the draws as they were once they are sorted. This is their steepness.
_ORDERING = 4.0
# Without a nugget, a detection limit is a wall and Student's t is a spike, and the chains stall at both. So there the
# default prior fades as this power below this share of the finest variation's sd. Only repeats could show less.
_NUGGET_POWER, _LEAST_NUGGET = 4.0, 1 / 3


class Polar(NamedTuple):
    """Each standard deviation is its size times the `exponential_quantile` of its block's coordinate."""

    places: list[int]  # among θ's coordinates: that of the radius, and then one for each angle
    sizes: Array

    def to_blocks(self, polar: Array) -> tuple[Array, Array]:
        """Return the blocks' coordinates for rows of these, and the log of the Jacobian."""
        probits = polar[:, 1:]
        sines, cosines = np.sin(_RIGHT_ANGLE * ndtr([probits, -probits]))
        left = np.exp(polar[:, :1]) * cosines.cumprod(axis=1)
        before = left / cosines
        sds = np.concatenate([left[:, -1:], before * sines], axis=1) / self.sizes
        x = -ndtri_exp(-sds)
        return x, polar[:, 0] + (np.log(before) - probits**2 / 2).sum(axis=1) - (sds - x**2 / 2).sum(axis=1)

    def log_first_share(self, polar: Array) -> Array:
        """Return the log of the first standard deviation over the radius."""
        return np.log(np.sin(_RIGHT_ANGLE * ndtr(-polar[:, 1:])) + np.finfo(float).tiny).sum(axis=1)

    def from_blocks(self, x: Array) -> Array:
        sds = self.sizes * exponential_quantile(x)
        before = np.sqrt(sds[:, :1] ** 2 + (sds[:, :0:-1] ** 2).cumsum(axis=1)[:, ::-1])
        fractions = np.clip(np.arcsin(np.minimum(sds[:, 1:] / before, 1)) / _RIGHT_ANGLE, 1e-12, 1 - 1e-12)
        return np.column_stack([np.log(before[:, 0]), ndtri(fractions)])


class ParameterSpace:
    _exchangeable: Sequence[int] = ()  # the coordinates of the two scales' loadings
    _crossing: Sequence[Block] = ()  # that say which of two surfaces has the broad pattern, and how long it lasts
    _needs_nugget = False

    def __init__(
        self,
        scales: Scales,
        priors: Priors,
        kernel: Kernel,
        own: Sequence[ScalarBlock] = (),
        anisotropic: bool = False,
        trend: Sequence[Block] = (),
        needs_nugget: bool = False,
    ) -> None:
        self.kernel, self.scales, self.q, self.own = kernel, scales, len(scales.terms), own
        self.decay, self.anisotropy = DecayBlock(scales, priors, kernel), AnisotropyBlock(anisotropic and self.q > 0)
        self.loading = LoadingBlock(
            scales, priors, kernel, Parameters(self.decay.decode(self.decay.starts()[:1], Parameters()))
        )
        # The sums of the varying coefficients that the rows can tell apart, in units of their scales.
        self.seen = np.diag(1 / scales.surfaces)
        if scales.summands:
            self.seen = np.vstack([self.seen[: scales.summands].sum(axis=0), self.seen[scales.summands :]])
        self.trend = trend  # the blocks of penalties and of the spread
        self._arrange([*own, *trend, self.decay, self.anisotropy, self.loading])
        diagonal, sizes = self.loading.diagonal()
        places = [self._place(self.loading, k) for k in diagonal]
        if places and self.decay.alike:
            self._exchangeable = [places[k] for k in scales.exchangeable]
        if places and own and own[0].name == "noise" and len(own[0].scalars) == 1:
            self._pool([(own[0], 0)], places, list(sizes * scales.noise))
        self._needs_nugget, self._crossing = needs_nugget, [self.decay, trend[-1]] if scales.along else []

    def _arrange(self, blocks: list[Block]) -> None:
        self.blocks, self._free = blocks, np.concatenate([block.free for block in blocks])
        ends = np.cumsum([len(block.free) for block in blocks])
        self._places = [slice(end - len(block.free), end) for block, end in zip(blocks, ends)]
        self.dimension = int(self._free.sum())
        self.prior_fields = {name for block in blocks for name in block.prior_fields}
        self._polars: list[Polar] = []

    def _place(self, block: Block, entry: int) -> int:
        """Return the position of a block's free entry among the coordinates."""
        return int(self._free[: self._places[self.blocks.index(block)].start + entry].sum())

    def _pool(self, variances: list[tuple[ScalarBlock, int]], places: list[int], sizes: list[float]) -> None:
        """Give polar coordinates to these variances and further places, unless a user's prior has its own."""
        priors = [block.scalars[k].prior for block, k in variances]
        if len(own := [each.mean_sd for each in priors if isinstance(each, PenalisedVariance)]) == len(priors):
            places = [self._place(*each) for each in variances] + places
            self._polars.append(Polar(places, MEAN_SD / own[0] * np.array(own + sizes)))

    def without_polar(self) -> "ParameterSpace":
        """Return a copy in which each coordinate is a block's own, as a Gibbs sampler needs."""
        plain = copy(self)
        plain._polars = []
        return plain

    def _from_blocks(self, whole: Array) -> Array:
        x = whole[:, self._free]
        for polar in self._polars:
            x[:, polar.places] = polar.from_blocks(x[:, polar.places])
        return x

    def _to_blocks(self, points: Array) -> tuple[Array, Array]:
        """Return the blocks' own free coordinates, and the log of the Jacobian."""
        x, total = np.minimum(np.maximum(points, -LIMIT), LIMIT), np.zeros(len(points))
        for polar in self._polars:
            with np.errstate(all="ignore"):
                x[:, polar.places], log_jacobian = polar.to_blocks(x[:, polar.places])
            x, total = np.fmin(np.fmax(x, -LIMIT), LIMIT), total + log_jacobian
        return x, total

    def _by_block(self, x: Array) -> Iterator[tuple[Block, Array]]:
        full = np.zeros((len(x), len(self._free)))
        full[:, self._free] = x
        return ((block, full[:, place]) for block, place in zip(self.blocks, self._places))

    @property
    def start(self) -> Array:
        return self.starts[0]

    @property
    def starts(self) -> Array:
        """Return three rows: a typical point, one with a short range and little noise, and one with the opposite."""
        return self._from_blocks(np.hstack([block.starts() for block in self.blocks]))

    def far_starts(self, mode: Array) -> Array:
        """Return two rows from which to look for other modes.

        Beside a changing and a lasting surface, the noise and the variances stay as they are at this ``mode``.
        """
        if not self._crossing:
            return self.starts[1:]
        known = [own for _, own in self._by_block(self._to_blocks(mode[None])[0])]
        for k, block in enumerate(self.blocks):
            far = np.isin(np.arange(len(block.free)), list(block.far)) if block in self._crossing else False
            known[k] = np.where(far, block.starts()[1:], known[k])
        return self._from_blocks(np.hstack(known))

    def _decoded(self, x: Array) -> Parameters:
        parameters = Parameters()
        for block, own in self._by_block(x):
            parameters.update(block.decode(own, parameters))
        return parameters

    def decode(self, points: Array) -> Parameters:
        """Return the parameters of rows of coordinates."""
        return self._decoded(self._to_blocks(points)[0])

    def with_prior(self, points: Array) -> tuple[Parameters, Array]:
        """Return the parameters of rows of coordinates, and the log of the coordinates' prior density."""
        x, total = self._to_blocks(points)
        parameters = self._decoded(x)
        total = sum((term for block, own in self._by_block(x) for term in block.log_prior(own, parameters)), total)
        if self._exchangeable:
            total = total + log_expit(_ORDERING * (x[:, self._exchangeable[1]] - x[:, self._exchangeable[0]]))
        for polar in self._polars if self._needs_nugget else ():
            log_share = polar.log_first_share(points[:, polar.places])
            total = total + log_expit(_NUGGET_POWER * (log_share - np.log(_LEAST_NUGGET)))
        inside = (np.maximum(np.abs(x), np.abs(points)) < LIMIT).all(axis=1)
        return parameters, np.where(inside & np.isfinite(total), total, -np.inf)

    def at(self, point: Array) -> tuple[Parameters, float]:
        """Return one point's parameters and log-prior."""
        parameters, log_priors = self.with_prior(point[None])
        return parameters.one(0), log_priors[0]

    def by_name(self, point: Array) -> dict[str, Array]:
        """Return each block's coordinates, under a name that a like block of another model has too."""
        return {_name(block): own[0] for block, own in self._by_block(self._to_blocks(point[None])[0])}

    def start_near(self, known: Mapping[str, Array]) -> Array:
        """Return the usual start, but for the blocks that are known `by_name`."""
        return self._from_blocks(np.hstack([known.get(_name(each), each.starts()[0]) for each in self.blocks])[None])[0]

    def mirrors(self) -> Array:
        """Return rows of signs for the coordinates, each of which may take one mode near another."""
        own = self.loading.mirrors()
        signs = np.ones((len(own), len(self._free)))
        signs[:, self._places[self.blocks.index(self.loading)]] = own
        return signs[:, self._free]

    def prior_draws(self, rng: Rng) -> Parameters:
        return self.decode(wander(lambda x: self.with_prior(x)[1], self.start, rng))

    def features(self, parameters: Parameters) -> Array:
        return np.hstack([block.features(parameters) for block in self.blocks])[:, self._free]

    def features_of(self, one: Parameters) -> Array:
        """Return the features of one value of θ, which then remembers them."""
        if one.features is None:
            one.features = self.features(one.stacked())[0]
        return one.features

    def feature_units(self, typical: Parameters) -> Array:
        sizes = (np.sqrt(np.median(block.features(typical) ** 2, axis=0)) for block in self.blocks)
        return np.concatenate([block.feature_units(size) for block, size in zip(self.blocks, sizes)])[self._free]

    def variables(self, parameters: Parameters) -> Iterator[Variable]:
        for block in [*self.own, self.loading, self.decay, self.anisotropy, *self.trend]:
            yield from block.variables(parameters)


def _name(block: Block) -> str:
    return f"{type(block).__name__} {getattr(block, 'name', '')} {block.free.tolist()}"
