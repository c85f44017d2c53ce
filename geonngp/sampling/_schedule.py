"""The warm-up schedule of the Metropolis chains: pilot runs decide how much help the proposals need."""

import gc
from collections.abc import Callable
from functools import partial

import numpy as np

from geonngp._types import Array
from geonngp.model._problem import Problem
from geonngp.model.structures._static import Static
from geonngp.process._graph import Graph
from geonngp.sampling._batch import Batch
from geonngp.sampling._batch_schedule import BatchSchedule
from geonngp.sampling._density import Posterior
from geonngp.sampling._dependence import measure_dependence
from geonngp.sampling._fields import Spool
from geonngp.sampling._metropolis import INDEPENDENT, MetropolisChain
from geonngp.sampling._newton import Peak
from geonngp.sampling._rivals import with_mirrors
from geonngp.sampling._runner import (
    Draws,
    Job,
    collect_draws,
    least_sweeps_per_draw,
    run_pilot,
    sweeps_per_draw,
    tail_autocorrelation_time,
)
from geonngp.sampling._start import MANY_PARAMETERS, Start, find_start
from geonngp.sampling._target import State, Target
from geonngp.sampling.proposals._evaluations import Evaluations, SketchedEvaluations
from geonngp.sampling.proposals._gradient import GradientCorrection
from geonngp.sampling.proposals._learning import LearntProposal
from geonngp.sampling.proposals.mixtures._student_mixture import around_each

_DEAR = 3e5  # the cost of a sweep from which long pilots are not worth it: about 150,000 sites with one surface
_CHEAP = 2e4  # below this, sweeps per draw are rounded up for a margin
_COST_POWER = 1.5  # of the number of varying terms, in that cost
# Per draw: beyond these a warning is better than a wait.
_MOST_SWEEPS, _MOST_DEAR_SWEEPS, _MOST_LATENT_SWEEPS = 8, 4, 12
_FIRST_PILOT_COST, _FIRST_PILOT = 8e5, (12, 150)  # just enough sweeps to see whether nearly all steps are accepted
_SECOND_PILOT = (40, 100)  # enough to measure a lower rate
_MIXING_PILOTS, _LATENT_PILOT = (150, 300), (200,)  # for an autocorrelation time; the latter where all of θ is fixed
_TRIALS = 3  # values of θ on which a target tries its short cuts
_SELDOM = 0.55  # steps accepted less often than this need two sweeps per draw
_WORTH_RELEARNING = 0.7  # where sweeps are dear, a higher rate would gain less than the learning costs
_NEGLIGIBLE_SHIFT = 0.35  # of θ by the latent part, in standard deviations: it is not worth correcting
_WIDENING, _MOST_SHIFT = 1.5, 6.0  # the surrogate is learnt over so many times the squared shift more, up to this shift
_VISITED_SHARE, _VISITED_SHARE_CORRECTED = 0.25, 0.4  # of the proposals, given to where the chains have been
_SLOW, _DEAR_PATIENCE = 3.2, 3  # a run is redone at this autocorrelation time per sweep, or so many times it if dear
_LEAST_JUDGED, _SETTLING = 100, 20  # draws from which that time can be told; sweeps before the second run


def sample_metropolis(kind: Callable[[Problem], Target], structure: Static, graph: Graph, job: Job) -> Draws:
    with Spool() as spool:
        draws = _run(kind, structure.problem(graph), job, spool)
        if spool.used:
            gc.collect()  # a chain and its proposals refer to each other
            spool.unload(draws.fields)
    structure.sort_scales(draws.parameters, draws.fields, draws.kept)
    return draws


def _run(kind: Callable[[Problem], Target], problem: Problem, job: Job, spool: Spool) -> Draws:
    """A run that stuck counts as more warm-up.

    The next one is kept however it turns out, so it is not picked for passing.
    """
    schedule = (BatchSchedule.of(kind(problem), job) if Batch.suits(problem) else None) or _Schedule(kind, problem, job)
    sweeps, shape = schedule.warm_up(), (problem.space.q, len(problem.graph))
    draws = collect_draws(schedule.chains, schedule.job, sweeps, shape, spool)
    points = draws.parameters.pop("point").reshape(job.chains, job.draws, -1)
    time = tail_autocorrelation_time(points) if job.draws >= _LEAST_JUDGED else 1.0
    if time >= _SLOW * schedule.patience(sweeps) and sweeps < schedule.most_sweeps:
        del draws  # its surfaces may be gigabytes
        spool.clear()
        schedule.relearn(points, 0.0)
        run_pilot(schedule.chains, schedule.job, _SETTLING)
        sweeps = min(2 * sweeps, schedule.most_sweeps)
        draws = collect_draws(schedule.chains, schedule.job, sweeps, shape, spool)
        del draws.parameters["point"]
        draws.notes.append(
            f"A first run stuck, with one effective draw in {time:.0f}, so it served as warm-up and the chains were "
            "run again. That second run is the one reported, and it was not chosen for how it turned out."
        )
    if schedule.rivals:
        draws.notes.append(
            f"The data allow {len(schedule.rivals) + 1} distinct readings of the spatial pattern (modes), such as a "
            "short range and a long one. Chains were started in each, and could jump between them."
        )
    return draws


class _Schedule:
    """The chains, and what they share: the mode, the surrogate and its correction."""

    def __init__(self, kind: Callable[[Problem], Target], problem: Problem, job: Job) -> None:
        self.job, self._rng = job, job.generator(0)
        self.cost = (len(problem.rows.site) + len(problem.graph)) * max(problem.space.q, 1) ** _COST_POWER
        self.most_sweeps = _MOST_DEAR_SWEEPS if self.cost > _DEAR else _MOST_SWEEPS
        if not problem.family.gaussian:
            self.most_sweeps = _MOST_LATENT_SWEEPS
        self._correction: GradientCorrection | None = None
        self._whole, peak, state, self.rivals = find_start(kind, problem, job, self._rng)
        self._start_at(peak, state)

    def _start_at(self, peak: Peak, state: State) -> None:
        job, self._peak, around = self.job, peak, self._whole.space.decode(peak.point + peak.frame.T)
        self._target = self._whole  # the coefficients of one mode say little about those of another
        if not self.rivals:
            self._target = job.pool.call(self._whole.reduced, state.parameters, around, self._rng)
        if self._target is not self._whole:
            state = job.pool.call(self._target.state, state.parameters, state.latent)
        steps = self._rng.standard_normal((_TRIALS if len(peak.point) else 0, len(peak.point)))
        trials = self._whole.space.decode(peak.point + steps @ peak.frame.T)
        state = job.pool.call(self._target.freeze, state, around, trials, self._rng)
        self._latent = state.latent
        start = Start(self._target, peak, state, self.rivals)
        jumps = around_each([peak, *self.rivals]) if self.rivals else None
        starts = job.pool.map(lambda k: start.apart(k, job.generator(9, k)), range(job.chains))
        self.chains = [MetropolisChain(self._target, *start, jumps, job, k) for k, start in enumerate(starts)]

    def warm_up(self) -> float:
        """Returns the sweeps per draw. The worst of many R-hats needs a margin."""
        many = self._whole.space.dimension >= MANY_PARAMETERS and self.cost < _DEAR
        return max(self._pilots(), 2 if many else 1)

    def patience(self, sweeps: float) -> float:
        return _DEAR_PATIENCE if self.cost > _DEAR / 2 else min(sweeps, 2)

    def _pilots(self) -> float:
        """They show how much help the chains need."""
        target, job = self._target, self.job
        if not target.space.dimension:
            return 1 if target.marginal else sweeps_per_draw(self.chains, job, _LATENT_PILOT, self.most_sweeps)
        if target.marginal:
            self._learn(1.0)
            if (peak := self._proposal.higher_peak()) is not None:
                self._move_to(peak)
            self._target.widen(self._proposal.likely(), job.pool)
        else:
            self._try_correction()
        self._use(1.0)
        length = int(np.clip(min(_FIRST_PILOT_COST / self.cost, job.draws / 2), *_FIRST_PILOT))
        traces = run_pilot(self.chains, self.job, length)
        if not self._independent() and (length < _SECOND_PILOT[0] or target.entangled):
            if target.marginal and target.entangled and self._latent is not None:
                self._try_correction()
            self._use(self._rate())
            traces = run_pilot(self.chains, self.job, int(np.clip(0 if self._frugal else job.draws, *_SECOND_PILOT)))
        rate = self._rate()
        if self._independent():
            self._use(rate)
            return 1
        self.relearn(traces[..., : target.space.dimension], min(rate, INDEPENDENT))
        if self._frugal:
            return float(np.interp(rate, (_SELDOM, _WORTH_RELEARNING), (2, 1)))
        choose = sweeps_per_draw if self.cost < _CHEAP else least_sweeps_per_draw
        return choose(self.chains, self.job, _MIXING_PILOTS, self.most_sweeps)

    def _move_to(self, peak: Peak) -> None:
        """The surrogate has climbed further than the search for modes, which so has not seen this peak's images."""
        space, job, known = self._whole.space, self.job, bool(self.rivals)
        if not known:
            peak, *self.rivals = with_mirrors(Posterior(self._target, self._latent, job), peak, space.mirrors())
        self._start_at(peak, job.pool.call(self._whole.state, space.at(peak.point)[0], self._latent))
        if self.rivals and not known:
            self._learn(1.0)

    @property
    def _frugal(self) -> bool:
        """Whether sweeps are too dear for long pilots, and are better spent on independent steps than on walks."""
        return self.cost > _DEAR and self._correction is None

    def _independent(self) -> bool:
        return self._rate() > (_WORTH_RELEARNING if self._frugal else INDEPENDENT) and self._correction is None

    def _try_correction(self) -> None:
        found = measure_dependence(self._target, self._peak, self._latent, self.job, self._rng)
        if found.squared_shift > _NEGLIGIBLE_SHIFT**2 or not self._target.marginal:
            self._peak, self._latent, self._correction = found.peak, found.latent, found.correction
            self._learn(1 / (1 + _WIDENING * min(found.squared_shift / self._target.space.dimension, _MOST_SHIFT)))

    def _learn(self, power: float) -> None:
        if (latents := self._target.latents(self._rng)) is None:
            density = Posterior(self._target, self._latent, self.job, power)
        else:  # a surrogate would learn the noise of any one latent part
            density = Posterior(self._target, None, self.job, power, partial(self._target.averaged, latents=latents))
        problem = self._target.problem
        sketch = self._target.sketch(problem.space.at(self._peak.point)[0])
        if sketch is None:
            known = Evaluations(problem, density, self._rng)
        else:
            known = SketchedEvaluations(problem, density, Posterior(sketch, None, self.job, power), self._rng)
        peaks, pool = [self._peak, *self.rivals], self.job.in_batches().pool
        self._proposal = LearntProposal(known, peaks, self._rng, power, pool)

    def relearn(self, visited: Array, rate: float) -> None:
        self._proposal.revisit(
            visited.reshape(-1, visited.shape[-1]), _VISITED_SHARE_CORRECTED if self._correction else _VISITED_SHARE
        )
        self._use(rate)

    def _rate(self) -> float:
        rates = [chain.acceptance_rate() for chain in self.chains]
        return float(np.mean(rates) + min(rates)) / 2

    def _use(self, rate: float) -> None:
        for chain in self.chains:
            chain.use(self._proposal, self._correction, 1.0 if self._frugal else rate)
