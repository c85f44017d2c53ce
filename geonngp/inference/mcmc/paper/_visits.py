"""The autoregressive model of a few visits, written as a static one for the block sampler.

A few visits tell little of each variance, so a Gibbs sampler would crawl along the ridges between them. The block
sampler integrates the surfaces out, but its work grows as the cube of the number of periods.

The factors are the lasting surface, each period's innovation of the anomaly, and the sites' own effects. The steps of β
are columns whose prior variances are the drifts.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._runner import Draws, Job
from geonngp.inference.mcmc._target import State
from geonngp.inference.mcmc._warmup import sample_metropolis
from geonngp.inference.mcmc.block._gaussian import GaussianTarget
from geonngp.inference.mcmc.paper._autoregressive import AutoregressiveChain
from geonngp.inference.mcmc.paper._dynamic import sample_dynamic
from geonngp.model._problem import Problem
from geonngp.model.parameters._blocks import Field, Parameters, ScalarBlock, VarianceBlock, noise_block
from geonngp.model.parameters._correlation import AnisotropyBlock, DecayBlock
from geonngp.model.parameters._space import ParameterSpace
from geonngp.model.parameters._trend import Penalty
from geonngp.model.structures._dynamic import PARTS, Autoregressive
from geonngp.nngp._graph import Graph

_WHITE = 1e12  # the rate of a site's own effect, per site spacing
_FAR_RHOS = (0.0, 0.9)  # with a fine anomaly, and with a broad one that nearly lasts
_MOST_PERIODS = 6  # with the two other factors, a block of the incomplete factor then has a side of eight


def _multipliers(periods: Array) -> Array:
    """Return the rows of Z for these periods."""
    ones = np.ones(len(periods))
    return np.column_stack([ones, periods[:, None] == np.arange(periods.max() + 1), ones])


class _Loading(VarianceBlock):
    """The variances of the lasting surface and of the innovations, from which it makes every factor's parameters."""

    def __init__(self, structure: Autoregressive) -> None:
        super().__init__("variance", "sigma2", structure.model.priors, PARTS, np.repeat(structure.scales.noise, 2))
        self._periods, self._white = len(structure.model.periods), _WHITE / structure.model.spacing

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
        model, scales = structure.model, structure.scales
        self.kernel, self.q = model.kernel, structure.field_count
        self.scales, self.seen = scales, _multipliers(np.arange(len(model.periods))) / scales.surfaces
        site, rho = (
            VarianceBlock("site", "site", model.priors, [""], scales.noise),
            ScalarBlock("rho", [structure.rho], np.positive),
        )
        self.own = [noise_block(scales, model.priors)]
        self.trend = [VarianceBlock("penalty", "drift", model.priors, model.terms, units)]
        self.decay, self.anisotropy = (
            DecayBlock(replace(scales, fields=[Field(0, each) for each in PARTS]), model.priors, model.kernel),
            AnisotropyBlock(False),
        )
        self.decay.far[0], rho.far = list(self.decay.far[0])[::-1], {0: _FAR_RHOS}  # as for a lasting surface along=
        self._crossing = [self.decay, rho]
        self._arrange([*self.own, *self.trend, rho, site, self.decay, self.anisotropy, surfaces := _Loading(structure)])
        self._pool([(self.own[0], 0), (surfaces, 1)], [], [])
        self._pool([(site, 0), (surfaces, 0)], [], [])

    def mirrors(self) -> Array:
        return np.empty((0, self.dimension))


def as_static(structure: Autoregressive, graph: Graph) -> Problem:
    model, rows, scaling = structure.model, structure.model.rows, structure.to_user.diagonal()
    count, p = len(model.periods), len(model.terms)
    later = rows.period[:, None] >= np.arange(1, count)
    steps = (later[..., None] * (structure.rows.fixed / scaling)[:, None]).reshape(len(later), -1)
    fractions = [np.sqrt(prior.typical) / structure.scales.noise[0] for prior in structure.drift_priors]
    penalties = [
        Penalty(term, np.arange(p + k, p * count, p), np.ones(count - 1), fraction, hidden=True)
        for k, (term, fraction) in enumerate(zip(model.terms, fractions))
    ]
    rows = rows._replace(fixed=np.hstack([rows.fixed, steps]), varying=_multipliers(rows.period))
    means, precisions = (np.pad(each, (0, steps.shape[1])) for each in model.beta_prior())
    space = _Space(structure, scaling * structure.drift_scales)
    return Problem(graph, rows, space, model.families[0], means, precisions, penalties)


@dataclass(frozen=True, eq=False)
class _VisitsTarget(GaussianTarget):
    """It records its draws as the dynamic model saves them."""

    to_user: Array

    def reduced(self, center: Parameters, around: Parameters, rng: Rng) -> Self:
        return self

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        found = super().record(state, rng)
        beta = found["beta"].reshape(-1, len(self.to_user))
        beta[1:] = beta[1:] / self.to_user.diagonal() @ self.to_user.T
        own = {"beta": beta.cumsum(axis=0), "drift": found["penalty"], "sd": np.sqrt(found["variance"])}
        return own | {name: found[name][:2] for name in ("noise", "rate", "shape", "rho", "site")}

    def fields(self, state: State) -> Array:
        factors, loading = super().fields(state), state.parameters["loading"]
        return np.vstack([loading[1:-1] @ factors / loading[1, 1], factors[0], factors[-1]])


def sample_autoregressive(structure: Autoregressive, graph: Graph, job: Job) -> Draws:
    if len(structure.model.periods) > _MOST_PERIODS:
        return sample_dynamic(AutoregressiveChain, structure, graph, job)
    problem = as_static(structure, graph)
    return sample_metropolis(lambda each: _VisitsTarget.of(each, to_user=structure.to_user), structure, problem, job)
