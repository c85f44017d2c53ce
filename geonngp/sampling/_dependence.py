"""How much θ depends on the latent part, and where its proposals are best learnt if it does."""

from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Rng
from geonngp.sampling._density import Posterior
from geonngp.sampling._newton import Peak, newton_step
from geonngp.sampling._runner import Job
from geonngp.sampling._target import Target
from geonngp.sampling.proposals._gradient import GradientCorrection

_GRADIENTS = 12  # latent states tried


class Dependence(NamedTuple):
    peak: Peak
    latent: Any
    correction: GradientCorrection  # about those two
    squared_shift: float  # by which another latent part moves θ, in standard deviations


def _correction(target: Target, peak: Peak, latent: Any, job: Job) -> GradientCorrection:
    center, around = target.space.at(peak.point)[0], target.space.decode(peak.point + peak.frame.T)
    return job.pool.call(GradientCorrection, target, center, around, latent)


def measure_dependence(target: Target, peak: Peak, latent: Any, job: Job, rng: Rng) -> Dependence:
    correction, (parameters, log_prior) = _correction(target, peak, latent, job), target.space.at(peak.point)
    state, tried = job.pool.call(target.state, parameters, latent), []
    for _ in range(_GRADIENTS):
        state = job.pool.call(target.refresh, state, rng)
        tried.append((state.latent, state.log_likelihood + log_prior))
    gradients = np.array([correction.gradient(each) for each, _ in tried])
    if not target.marginal:
        # The peak was found with pseudo-data that stood still, which tie θ down. Now they follow it, so it is wider.
        typical = np.linalg.norm(gradients - gradients.mean(axis=0), axis=1).argmin()
        latent, height = tried[typical]
        del state, correction
        wider = newton_step(Posterior(target, latent, job), peak, height)[0]
        gradients = (gradients - gradients[typical]) @ np.linalg.solve(peak.frame, wider.frame)
        peak, correction = wider, _correction(target, wider, latent, job)
    return Dependence(peak, latent, correction, float(np.mean(np.sum(gradients**2, axis=1))))
