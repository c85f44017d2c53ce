"""The likelihoods of classes: one step of a stick-breaking multinomial, and the cumulative logit (McCullagh 1980)."""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_expit, logit

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations
from geonngp.model.families._counts import Binomial, Counts
from geonngp.model.families._family import Fault, Theta
from geonngp.model.families._predictive import Simulator
from geonngp.model.parameters._blocks import ScalarBlock, Scales
from geonngp.model.parameters._priors import LogNormal, Priors
from geonngp.model.parameters._scalar import scalar
from geonngp.model.transforms._fixed import Transform, quick_expit

_GAP = LogNormal(0.0, 1.5)  # from one cut point to the next
_FAR = 1e3  # stands in for the outer cut points


class Categorical(Binomial):
    """One class against all the rarer ones, among the plots of those."""

    name, takes = "categorical", set[str]()

    def cuts(self, theta: Theta) -> list[Array]:
        """Return the values of η at which the chance of passing each cut point is a half."""
        return [np.zeros(1)]


class Ordinal(Counts):
    """The class is above k with the probability expit(η - c_k). The first cut point is zero, and θ has the gaps."""

    name, link, uneven = "ordinal", Transform("logit"), True

    def __init__(self, transform: Transform, rows: Observations) -> None:
        super().__init__(transform, rows)
        shares = np.bincount(rows.response.astype(int)) / len(rows.response)
        cuts = logit(shares.cumsum()[:-1])
        self._gaps = {f"gap_{k}": gap for k, gap in enumerate(np.diff(cuts), 2)}  # by the class, counted from 1
        self._middles = logit(shares.cumsum() - shares / 2) - cuts[0]

    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        yield from ()

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        return [ScalarBlock(name, [scalar(name, _GAP, gap)]) for name, gap in self._gaps.items()]

    def cuts(self, theta: Theta) -> list[Array]:
        found = [np.zeros(1)]
        for name in self._gaps:
            found.append(found[-1] + theta[name])
        return found

    def _between(self, rows: Observations, theta: Theta) -> tuple[Array, Array]:
        cuts, level = [-_FAR, *self.cuts(theta), _FAR], rows.response.astype(int)
        return np.choose(level, cuts[:-1]), np.choose(level, cuts[1:])  # type: ignore[arg-type]

    def rough_eta(self, rows: Observations) -> Array:
        return self._middles[rows.response.astype(int)]

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        low, high = self._between(rows, theta)
        return log_expit(eta - low) + log_expit(high - eta) + np.log(-np.expm1(low - high))

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        low, high = self._between(rows, theta)
        below, above = quick_expit(low - eta), quick_expit(eta - high)
        return below - above, below * (1 - below) + above * (1 - above)

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        above = np.array([quick_expit(eta - cut) for cut in self.cuts(theta)])
        mean = above.sum(axis=0)
        return mean, np.tensordot(2 * np.arange(len(above)) + 1, above, 1) - mean**2

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        return lambda eta: np.sum([eta + logit(uniforms[0]) > cut for cut in self.cuts(theta)], axis=0)

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        return self.simulator(rng.random((1, *eta.shape)), theta)(eta)


OF_CLASSES = (Categorical.name, Ordinal.name)
