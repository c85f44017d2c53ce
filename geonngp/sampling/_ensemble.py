"""Running Metropolis chains from warm-up to draws."""

from collections.abc import Callable

import numpy as np

from geonngp._types import Array
from geonngp.sampling._leaps import Leaps
from geonngp.sampling._metropolis import INDEPENDENT, MetropolisChain
from geonngp.sampling._problem import Problem
from geonngp.sampling._runner import Draws, Job, collect_draws, run_pilot, sweeps_per_draw, tail_autocorrelation_time
from geonngp.sampling._target import Target
from geonngp.sampling._tilt import Tilt
from geonngp.sampling._warmup import find_start, posterior_density

_NEGLIGIBLE_LEAN, _LEANS = 0.35, 12
_RETRIES, _SLOW, _LEAST_JUDGED = 2, 3.2, 100  # a run of that many draws is redone if it mixes this slowly


def sample_metropolis(kind: Callable[[Problem], Target], problem: Problem, job: Job) -> Draws:
    """A run that turns out to have stuck somewhere counts as more warm-up: the proposals learn from it."""
    ensemble = _Ensemble(kind, problem, job)
    sweeps, shape = ensemble.warm_up(), (problem.space.q, len(problem.graph))
    attempt = 0
    while True:
        draws = collect_draws(ensemble.chains, job, sweeps, shape)
        points = draws.parameters.pop("point").reshape(job.chains, job.draws, -1)
        time = tail_autocorrelation_time(points) if job.draws >= _LEAST_JUDGED else 1.0
        if time < _SLOW * (1 + (ensemble.size > 100_000)) or attempt == _RETRIES or sweeps == ensemble.most_sweeps:
            return draws
        del draws  # its surfaces may be gigabytes
        ensemble.relearn(points, 0.0)
        run_pilot(ensemble.chains, job, 20)
        sweeps = min(sweeps * (1 + (attempt > 0 or sweeps > 1)), ensemble.most_sweeps)
        attempt += 1


class _Ensemble:
    """The chains, and what they share: the mode, the surrogate and the tilt."""

    def __init__(self, kind: Callable[[Problem], Target], problem: Problem, job: Job) -> None:
        self._job, self._rng, self.size = job, job.generator(0), len(problem.rows.site) + len(problem.graph)
        self.most_sweeps = int(np.clip(3e6 / self.size, 8, 16))
        self._target, self._peak, state = find_start(kind, problem, job, self._rng)
        self._around = problem.space.decode(self._peak.point + self._peak.frame.T)
        state = job.pool.call(self._target.freeze, state, self._around, self._rng)
        self._parameters, self._latent = state.parameters, state.latent
        self.chains = [MetropolisChain(self._target, self._peak.point, state, job, k) for k in range(job.chains)]
        self._tilt: Tilt | None = None

    def warm_up(self) -> int:
        """Pilot runs show how much help the chains need. Returns the sweeps per draw."""
        target, job, chains = self._target, self._job, self.chains
        if not target.space.dimension:
            return 1 if target.marginal else sweeps_per_draw(chains, job, [200], self.most_sweeps)
        if target.marginal:
            self._learn(1.0)
        else:
            self._try_tilt()
        self._use(1.0)
        length = int(np.clip(8e5 / self.size, 12, 150))
        traces = run_pilot(chains, job, length)
        if self._rate() > INDEPENDENT and self._tilt is None:
            self._use(self._rate())
            return 1
        if self._tilt is None and self._latent is not None:
            self._try_tilt()
        if length < 100 or self._tilt is not None:
            self._use(self._rate())
            traces = run_pilot(chains, job, 100)
        if self._rate() > INDEPENDENT and self._tilt is None:
            self._use(self._rate())
            return 1
        self.relearn(traces[..., : target.space.dimension], min(self._rate(), INDEPENDENT))
        return sweeps_per_draw(chains, job, [150, 300], self.most_sweeps)

    def _try_tilt(self) -> None:
        tilt = self._job.pool.call(Tilt, self._target, self._parameters, self._around, self._latent)
        squares = [np.sum(tilt.lean(self.chains[0].refreshed_latent()) ** 2) for _ in range(_LEANS)]
        if np.mean(squares) > _NEGLIGIBLE_LEAN**2 or not self._target.marginal:
            self._tilt = tilt
            self._learn(1 / (1 + 1.5 * min(np.mean(squares) / self._target.space.dimension, 6)))

    def _learn(self, power: float) -> None:
        density = posterior_density(self._target, self._latent, self._job, power)
        self._leaps = Leaps(self._target.space, density, self._peak, self._rng, power)

    def relearn(self, visited: Array, rate: float) -> None:
        self._leaps.revisit(visited.reshape(-1, visited.shape[-1]), 0.4 if self._tilt else 0.25)
        self._use(rate)

    def _rate(self) -> float:
        rates = [chain.leap_rate() for chain in self.chains]
        return float(np.mean(rates) + min(rates)) / 2

    def _use(self, rate: float) -> None:
        for chain in self.chains:
            chain.use(self._leaps, self._tilt, rate)
