"""The autoregressive model of a few visits, written as a static one with a factor for each period.

The factors are the lasting surface, each period's innovation of the anomaly, and the sites' own effects. The steps of β
are columns whose prior variances are the drifts.
"""

from dataclasses import replace

import numpy as np

from geonngp._types import Array
from geonngp.model._blocks import Parameters, ScalarBlock, VarianceBlock, noise_block
from geonngp.model._correlation import DecayBlock, StretchBlock
from geonngp.model._problem import Problem
from geonngp.model._space import ParameterSpace
from geonngp.model._trend import Penalty
from geonngp.model.structures._autoregressive import PARTS, Autoregressive
from geonngp.process._graph import Graph

_WHITE = 1e12  # the rate of a site's own effect, per site spacing


def _multipliers(periods: Array) -> Array:
    """Return the rows of Z for these periods."""
    ones = np.ones(len(periods))
    return np.column_stack([ones, periods[:, None] == np.arange(periods.max() + 1), ones])


class _Loading(VarianceBlock):
    """The variances of the lasting surface and of the innovations, from which it makes every factor's parameters."""

    def __init__(self, structure: Autoregressive) -> None:
        super().__init__("variance", "sigma2", structure.spec.priors, PARTS, np.repeat(structure.scales.noise, 2))
        self._periods, self._white = len(structure.spec.periods), _WHITE / structure.spec.spacing

    def decode(self, x: Array, earlier: Parameters) -> dict[str, Array]:
        variances, count = super().decode(x, earlier)[self.name], self._periods
        lags, rho = np.subtract.outer(np.arange(count), np.arange(count)), earlier["rho"][..., None]
        loading = np.zeros((len(x), count + 2, count + 2))
        loading[:, 0, 0], loading[:, -1, -1] = np.sqrt(variances[:, 0]), np.sqrt(earlier["site"][:, 0])
        loading[:, 1:-1, 1:-1] = np.sqrt(variances[:, 1, None, None]) * rho ** np.abs(lags) * (lags >= 0)
        loading[:, :, 1] /= np.sqrt(np.maximum(1 - earlier["rho"] ** 2, 1e-30))  # so that the anomaly is stationary
        rate, shape = (earlier[name][:, [0, *[1] * (count + 1)]] for name in ("rate", "shape"))
        rate[:, -1] = self._white
        return {self.name: variances, "loading": loading, "rate": rate, "shape": shape}


class _Space(ParameterSpace):
    def __init__(self, structure: Autoregressive, units: Array) -> None:
        spec, scales = structure.spec, structure.scales
        self.kernel, self.q = spec.kernel, structure.field_count
        self.scales, self.seen = scales, _multipliers(np.arange(len(spec.periods))) / scales.surfaces
        site, rho = (
            VarianceBlock("site", "site", spec.priors, [""], scales.noise),
            ScalarBlock("rho", [structure.rho], np.positive),
        )
        self.own = [noise_block(scales, spec.priors)]
        self.trend = [VarianceBlock("penalty", "drift", spec.priors, spec.terms, units)]
        self.decay, self.stretch = (
            DecayBlock(replace(scales, terms=PARTS), spec.priors, spec.kernel),
            StretchBlock(False),
        )
        self._arrange([*self.own, *self.trend, rho, site, self.decay, self.stretch, surfaces := _Loading(structure)])
        self._pool([(self.own[0], 0), (surfaces, 1)], [], [])
        self._pool([(site, 0), (surfaces, 0)], [], [])

    def mirrors(self) -> Array:
        return np.empty((0, self.dimension))


def as_static(structure: Autoregressive, graph: Graph) -> Problem:
    spec, rows, scaling = structure.spec, structure.spec.rows, structure.to_user.diagonal()
    count, p = len(spec.periods), len(spec.terms)
    later = rows.period[:, None] >= np.arange(1, count)
    steps = (later[..., None] * (structure.rows.fixed / scaling)[:, None]).reshape(len(later), -1)
    shares = [np.sqrt(prior.typical) / structure.scales.noise[0] for prior in structure.drift_priors]
    penalties = [
        Penalty(term, np.arange(p + k, p * count, p), np.ones(count - 1), share, hidden=True)
        for k, (term, share) in enumerate(zip(spec.terms, shares))
    ]
    rows = rows._replace(fixed=np.hstack([rows.fixed, steps]), varying=_multipliers(rows.period))
    means, precisions = (np.pad(each, (0, steps.shape[1])) for each in spec.beta_prior())
    space = _Space(structure, scaling * structure.drift_scales)
    return Problem(graph, rows, space, spec.families[0], means, precisions, penalties)
