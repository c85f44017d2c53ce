"""Pilot runs, which are part of warm-up and are not kept, and the autocorrelation times that they show."""

from collections.abc import Callable, Sequence

import numpy as np

from geonngp._resources import checkpoint
from geonngp._types import Array
from geonngp.sampling._runner import Chain, Job

_SHORTEST_PILOT = 80  # sweeps: fewer say little about an autocorrelation time
_DRAWS_PER_EFFECTIVE_DRAW = 2.0  # so that the default 1,000 draws are worth about 500


def run_pilot(steps: Sequence[Callable[[], Array]], job: Job, length: int) -> Array:
    """Call each chain's step so many times. Return what they monitor, as (chains, sweeps, quantities)."""

    def once(step: Callable[[], Array]) -> Array:
        checkpoint()
        job.bar.update()
        return step()

    return np.array(job.pool.map(lambda step: [once(step) for _ in range(length)], steps))


def autocorrelation_time(traces: Array) -> float:
    """Return the longest integrated autocorrelation time in (chains, sweeps, quantities), by Geyer's (1992) pairs."""
    length = traces.shape[1] // 2 * 2
    traces = traces[:, :length, np.ptp(traces, axis=(0, 1)) > 0]
    spectrum = np.fft.rfft(traces - traces.mean(axis=(0, 1)), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0)
    pairs = np.minimum.accumulate((covariance[::2] + covariance[1::2]) / covariance[0], axis=0)
    return float((2 * np.maximum(pairs, 0).sum(axis=0) - 1).max(initial=1.0))


def sweeps_per_draw(time: float, most: float) -> float:
    """Return the thinning that suits this autocorrelation time."""
    return float(np.clip(time / _DRAWS_PER_EFFECTIVE_DRAW, 1, most))


class AdaptiveChain(Chain):
    """A Gibbs sampler whose random walks tune themselves in pilot sweeps, and only there."""

    def update(self, adapt: bool) -> None:
        raise NotImplementedError

    def monitor(self) -> Array:
        """Return the numbers whose autocorrelation decides the thinning."""
        raise NotImplementedError

    def sweep(self) -> None:
        self.update(adapt=False)

    def pilot_sweep(self) -> Array:
        self.update(adapt=True)
        return self.monitor()


def adapt(chains: Sequence[AdaptiveChain], job: Job, burn_in: int, length: int, most: float) -> float:
    """Let the chains reach the posterior and tune themselves. Return the sweeps per draw, up to ``most``."""
    steps = [chain.pilot_sweep for chain in chains]
    run_pilot(steps, job, burn_in)
    traces = run_pilot(steps, job, min(length, max(job.draws, _SHORTEST_PILOT)))
    return sweeps_per_draw(autocorrelation_time(traces), most)
