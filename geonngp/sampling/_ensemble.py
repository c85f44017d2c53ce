"""Running Metropolis chains from warm-up to draws."""

from collections.abc import Callable

import numpy as np

from geonngp._types import Array
from geonngp.sampling._leaps import Leaps
from geonngp.sampling._metropolis import INDEPENDENT, MetropolisChain
from geonngp.sampling._mode import Peak
from geonngp.sampling._problem import Problem
from geonngp.sampling._rivals import jumps_between
from geonngp.sampling._runner import Draws, Job, collect_draws, run_pilot, sweeps_per_draw, tail_autocorrelation_time
from geonngp.sampling._target import State, Target
from geonngp.sampling._tilt import Tilt
from geonngp.sampling._warmup import MANY_PARAMETERS, Start, find_start, posterior_density

_NEGLIGIBLE_LEAN, _LEANS = 0.35, 12
_DEAR, _SELDOM = 3e5, 0.55
_SLOW, _LEAST_JUDGED = 3.2, 100  # a run of that many draws is redone if it mixes this slowly


def sample_metropolis(kind: Callable[[Problem], Target], problem: Problem, job: Job) -> Draws:
    """A run that stuck counts as more warm-up.

    The next one is kept however it turns out, so it is not picked for passing.
    """
    ensemble = _Ensemble(kind, problem, job)
    sweeps, shape = ensemble.warm_up(), (problem.space.q, len(problem.graph))
    if problem.space.dimension >= MANY_PARAMETERS:  # the worst of many R-hats needs a margin
        sweeps = max(sweeps, 2)
    draws, dear = collect_draws(ensemble.chains, job, sweeps, shape), ensemble.cost > _DEAR / 2
    points = draws.parameters.pop("point").reshape(job.chains, job.draws, -1)
    time = tail_autocorrelation_time(points) if job.draws >= _LEAST_JUDGED else 1.0
    if time >= _SLOW * (3 if dear else min(sweeps, 2)) and sweeps < ensemble.most_sweeps:
        del draws  # its surfaces may be gigabytes
        ensemble.relearn(points, 0.0)
        run_pilot(ensemble.chains, job, 20)
        draws = collect_draws(
            ensemble.chains, job, min(sweeps * (1 if dear and sweeps == 1 else 2), ensemble.most_sweeps), shape
        )
        del draws.parameters["point"]
        draws.notes.append(
            f"A first run stuck, with one effective draw in {time:.0f}, so it served as warm-up and the chains were "
            "run again. That second run is the one reported, and it was not chosen for how it turned out."
        )
    if ensemble.rivals:
        draws.notes.append(
            f"The data allow {len(ensemble.rivals) + 1} distinct readings of the spatial pattern (modes), such as a "
            "short range and a long one. Chains were started in each, and could jump between them."
        )
    return draws


class _Ensemble:
    """The chains, and what they share: the mode, the surrogate and the tilt."""

    def __init__(self, kind: Callable[[Problem], Target], problem: Problem, job: Job) -> None:
        self._job, self._rng = job, job.generator(0)
        self.cost = (len(problem.rows.site) + len(problem.graph)) * max(
            problem.space.q, 1
        ) ** 1.5  # of a sweep, roughly
        self.most_sweeps = 12 if not problem.gaussian else 4 if self.cost > _DEAR else 8
        self._tilt: Tilt | None = None
        self._target, peak, state, self.rivals = find_start(kind, problem, job, self._rng)
        self._start_at(peak, state)

    def _start_at(self, peak: Peak, state: State) -> None:
        job, self._peak, self._around = self._job, peak, self._target.space.decode(peak.point + peak.frame.T)
        state = job.pool.call(self._target.freeze, state, self._around, self._rng)
        self._parameters, self._latent = state.parameters, state.latent
        start, jumps = Start(self._target, peak, state, self.rivals), jumps_between([peak, *self.rivals])
        starts = job.pool.map(lambda k: start.apart(k, job.generator(9, k)), range(job.chains))
        self.chains = [MetropolisChain(self._target, *pair, jumps, job, k) for k, pair in enumerate(starts)]

    def warm_up(self) -> int:
        """Pilot runs show how much help the chains need. Returns the sweeps per draw."""
        target, job = self._target, self._job
        if not target.space.dimension:
            return 1 if target.marginal else sweeps_per_draw(self.chains, job, [200], self.most_sweeps)
        if target.marginal:
            self._learn(1.0)
            if (peak := self._leaps.higher_peak()) is not None:
                parameters = target.space.decode(peak.point[None]).one(0)
                self._start_at(peak, job.pool.call(target.state, parameters, self._latent))
        else:
            self._try_tilt()
        self._use(1.0)
        length = int(np.clip(min(8e5 / self.cost, job.draws / 2), 12, 150))
        traces = run_pilot(self.chains, job, length)
        if not self._independent() and (length < 40 or target.space.kernel.jitter):
            if target.marginal and target.space.kernel.jitter and self._latent is not None:  # a smooth kernel
                self._try_tilt()
            self._use(1.0 if self._frugal else self._rate())
            traces = run_pilot(self.chains, job, 40 if self._frugal else int(np.clip(job.draws, 40, 100)))
        rate = self._rate()
        if self._independent():
            self._use(rate)
            return 1
        self.relearn(traces[..., : target.space.dimension], min(rate, INDEPENDENT))
        if self._frugal:
            return 1 + (rate < _SELDOM)
        return sweeps_per_draw(self.chains, job, [150, 300], self.most_sweeps)

    @property
    def _frugal(self) -> bool:
        """Whether sweeps are too dear for long pilots, and are better spent on leaps than on walks."""
        return self.cost > _DEAR and self._tilt is None

    def _independent(self) -> bool:
        return self._rate() > INDEPENDENT and self._tilt is None

    def _try_tilt(self) -> None:
        tilt = self._job.pool.call(Tilt, self._target, self._parameters, self._around, self._latent)
        state, squares = self._job.pool.call(self._target.state, self._parameters, self._latent), []
        for _ in range(_LEANS):
            state = self._job.pool.call(self._target.refresh, state, self._rng)
            squares.append(np.sum(tilt.lean(state.latent) ** 2))
        if np.mean(squares) > _NEGLIGIBLE_LEAN**2 or not self._target.marginal:
            self._tilt = tilt
            self._learn(1 / (1 + 1.5 * min(np.mean(squares) / self._target.space.dimension, 6)))

    def _learn(self, power: float) -> None:
        density = posterior_density(self._target, self._latent, self._job, power)
        self._leaps = Leaps(self._target.problem, density, self._peak, self._rng, power)

    def relearn(self, visited: Array, rate: float) -> None:
        self._leaps.revisit(visited.reshape(-1, visited.shape[-1]), 0.4 if self._tilt else 0.25)
        self._use(1.0 if self._frugal else rate)

    def _rate(self) -> float:
        rates = [chain.leap_rate() for chain in self.chains]
        return float(np.mean(rates) + min(rates)) / 2

    def _use(self, rate: float) -> None:
        for chain in self.chains:
            chain.use(self._leaps, self._tilt, rate)
