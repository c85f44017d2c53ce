"""The warm-up of a small Gaussian model, whose evaluations in batches cost less than a surrogate's would."""

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.model._space import ParameterSpace
from geonngp.sampling._batch import Batch
from geonngp.sampling._batch_chain import BatchChain, with_fresh_latents
from geonngp.sampling._density import Posterior
from geonngp.sampling._newton import Density, Peak
from geonngp.sampling._rivals import with_mirrors
from geonngp.sampling._runner import Job, run_pilot
from geonngp.sampling._start import modes_of, starting_points
from geonngp.sampling._target import Target
from geonngp.sampling.proposals.mixtures._adapted import AdaptedMixture

_TRIALS, _REPEATS = 4, 8  # values of θ, and of u at each
_MOST_NOISE = 0.5  # the sd of the log-likelihood over u: this costs a quarter of the acceptances
_POLISHED, _MOST_ERROR = (1e-4, 1e-2), 0.05  # the first is trusted at which the log-likelihood is off by less than this
_SWEEPS_PER_TIME = 0.75  # per draw, so that the default 1,000 are worth 450 to 700
_OPTIMISM_EACH = 0.15  # per parameter, of a time that is found on the points to which the mixture was fitted
_PILOT_TIMES = 10  # autocorrelation times, in which a chain forgets its start


class BatchSchedule:
    most_sweeps = 32

    def __init__(
        self, batch: Batch, space: ParameterSpace, density: Density, peaks: list[Peak], job: Job, rng: Rng
    ) -> None:
        self._batch, self._space, self._rng, self.job = batch, space, rng, job
        self._proposal = AdaptedMixture(self._noisy_density, peaks, rng)
        if len(peaks) == 1 and len(modes := with_mirrors(density, self._proposal.peak(), space.mirrors())) > 1:
            self._proposal.explore(peaks := modes)
        self.rivals, self.chains = peaks[1:], []
        for k in range(job.chains):
            start = starting_points(peaks, k, job.generator(9, k))[0]
            self.chains.append(BatchChain(space, batch, start, job.generator(1, k)))

    @classmethod
    def of(cls, target: Target, job: Job) -> "BatchSchedule | None":
        """None unless the target has batches, and u adds little noise to them."""
        batch, space, job, rng = target.batch, target.space, job.in_batches(), job.generator(0)
        if batch is None or not space.dimension:
            return None
        density = Posterior(target, np.zeros(batch.shape), job)
        if not (peaks := modes_of(density, space)):
            return None
        trials = peaks[0].point + rng.standard_normal((_TRIALS, space.dimension)) @ peaks[0].frame.T
        quiet = _loosen(batch, space.decode(trials), rng) < _MOST_NOISE
        return cls(batch, space, density, peaks, job, rng) if quiet else None

    def _noisy_density(self, points: Array) -> Array:
        def evaluate(task: tuple[slice, Rng]) -> Array:
            self.job.bar.update(task[0].stop - task[0].start)
            return with_fresh_latents(self._batch, parameters.one(task[0]), task[1]).log_likelihood

        with np.errstate(all="ignore"):
            parameters, parts = self._space.decode(points), self._batch.parts(len(points))
            log_prior = self._space.log_prior(points, parameters)
        return log_prior + np.concatenate(self.job.pool.map(evaluate, zip(parts, self._rng.spawn(len(parts)))))

    def warm_up(self) -> float:
        """Returns the sweeps per draw."""
        time = self._use()
        sweeps = float(np.clip(_SWEEPS_PER_TIME * time, 1, self.most_sweeps / 2))
        run_pilot(self.chains, self.job, round(_PILOT_TIMES * min(time, self.most_sweeps)))
        return sweeps

    def patience(self, sweeps: float) -> float:
        """None to speak of, since a second run is cheap."""
        return 1.0

    def relearn(self, visited: Array, rate: float) -> None:
        self._proposal.revisit(visited.reshape(-1, visited.shape[-1]))
        self._use()

    def _use(self) -> float:
        spread = self._proposal.spread()
        for chain in self.chains:
            chain.use(self._proposal.mixture, spread)
        return self._proposal.autocorrelation_time() * (1 + _OPTIMISM_EACH * self._space.dimension)


def _loosen(batch: Batch, trials: Parameters, rng: Rng) -> float:
    """Let the batch's solver stop as early as these values of θ allow. Returns the noise that u adds there."""
    repeated, seed = trials.one(np.repeat(np.arange(_TRIALS), _REPEATS)), rng.integers(2**63)

    def values(polished: float) -> Array:
        batch.polished = polished
        return with_fresh_latents(batch, repeated, np.random.default_rng(seed)).log_likelihood.reshape(-1, _REPEATS)

    if not np.isfinite(exact := values(1.0)).all():
        return np.inf
    batch.polished = next((share for share in _POLISHED if np.abs(values(share) - exact).max() < _MOST_ERROR), 1.0)
    return float(np.sqrt(exact.var(axis=1, ddof=1).mean()))
