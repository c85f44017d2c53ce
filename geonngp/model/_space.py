"""θ as one vector: the free coordinates of the observation model's own blocks, the decays, the stretch, and A."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import Block, Parameters, ScalarBlock, Scales, Variable
from geonngp.model._correlation import DecayBlock, StretchBlock
from geonngp.model._loading import LoadingBlock
from geonngp.model._priors import Priors
from geonngp.model._scalar import LIMIT, wander
from geonngp.process._kernels import Kernel


class ParameterSpace:
    def __init__(
        self,
        scales: Scales,
        priors: Priors,
        kernel: Kernel,
        own: Sequence[ScalarBlock] = (),
        anisotropic: bool = False,
        trend: Sequence[Block] = (),
    ) -> None:
        self.kernel, self.scales, self.q, self.own = kernel, scales, len(scales.terms), own
        self.decay, self.stretch = DecayBlock(scales, priors, kernel), StretchBlock(anisotropic and self.q > 0)
        self.loading = LoadingBlock(
            scales, priors, kernel, Parameters(self.decay.decode(self.decay.starts()[:1], Parameters()))
        )
        # The sums of the varying coefficients that the rows can tell apart, in units of their scales.
        self.seen = np.diag(1 / scales.surfaces)
        if scales.twofold:
            self.seen = np.vstack([self.seen[0] + self.seen[1], self.seen[2:]])
        self.trend = trend  # the blocks of penalties and of the spread
        self._arrange([*own, *trend, self.decay, self.stretch, self.loading])

    def _arrange(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self._free = np.concatenate([block.free for block in self.blocks])
        ends = np.cumsum([len(block.free) for block in self.blocks])
        self._places = [slice(end - len(block.free), end) for block, end in zip(self.blocks, ends)]
        self.dimension = int(self._free.sum())
        self.start, *self.far_starts = np.hstack([block.starts() for block in self.blocks])[:, self._free]
        self.prior_fields = {name for block in self.blocks for name in block.prior_fields}

    def _by_block(self, x: Array) -> Iterator[tuple[Block, Array]]:
        full = np.zeros((len(x), len(self._free)))
        full[:, self._free] = np.clip(x, -LIMIT, LIMIT)
        return ((block, full[:, place]) for block, place in zip(self.blocks, self._places))

    def decode(self, x: Array) -> Parameters:
        """Rows of coordinates as parameters."""
        parameters = Parameters()
        for block, own in self._by_block(x):
            parameters.update(block.decode(own, parameters))
        return parameters

    def log_prior(self, x: Array, parameters: Parameters) -> Array:
        total = sum(term for block, own in self._by_block(x) for term in block.log_prior(own, parameters))
        return np.where((np.abs(x) < LIMIT).all(axis=1) & np.isfinite(total), total, -np.inf)

    def at(self, point: Array) -> tuple[Parameters, float]:
        """One point's parameters and log-prior."""
        parameters = self.decode(point[None])
        return parameters.one(0), self.log_prior(point[None], parameters)[0]

    def by_name(self, point: Array) -> dict[str, Array]:
        """Each block's coordinates, under a name that a like block of another model has too."""
        return {_name(block): own[0] for block, own in self._by_block(point[None])}

    def start_near(self, known: Mapping[str, Array]) -> Array:
        """The usual start, but for the blocks that are known `by_name`."""
        return np.concatenate([known.get(_name(block), block.starts()[0]) for block in self.blocks])[self._free]

    def mirrors(self) -> Array:
        """Rows of signs for the coordinates, each of which may take one mode near another."""
        own = self.loading.mirrors()
        signs = np.ones((len(own), len(self._free)))
        signs[:, self._places[self.blocks.index(self.loading)]] = own
        return signs[:, self._free]

    def prior_draws(self, rng: Rng) -> Parameters:
        return self.decode(wander(lambda x: self.log_prior(x, self.decode(x)), self.start, rng))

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
        for block in [*self.own, self.loading, self.decay, self.stretch, *self.trend]:
            yield from block.variables(parameters)


def _name(block: Block) -> str:
    return f"{type(block).__name__} {getattr(block, 'name', '')} {block.free.tolist()}"
