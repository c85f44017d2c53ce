"""Running chains on threads: a pilot run sets the sweeps per draw, and then the draws are collected."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from geonngp._resources import Pool, checkpoint
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.sampling._fields import FieldWriter, Spool

_SHORTEST_PILOT = 80  # sweeps: fewer say little about an autocorrelation time
_TIMES_SEEN = 50  # a pilot that spans this many autocorrelation times has measured it
KEPT_SURFACES = 500  # enough for a map's 95% interval to within a tenth of a standard deviation
_SWEEPS_PER_EFFECTIVE_DRAW = 1.5  # so that the default 1,000 draws are worth about 650


class Chain:
    """One Markov chain, with a generator of its own."""

    unsolved = 0  # how many of its recorded draws the solver gave up on

    def expect(self, sweeps: int) -> None:
        """So many will now be asked for, all adapting or none."""

    def sweep(self, adapt: bool) -> None:
        raise NotImplementedError

    def monitor(self) -> Array:
        """The numbers whose autocorrelation decides the sweeps per draw."""
        raise NotImplementedError

    def record(self, with_fields: bool) -> tuple[dict[str, Array], Array | None]:
        """The parameters by name, and on request the fields as (factors, sites)."""
        raise NotImplementedError


@dataclass(frozen=True)
class Job:
    """How much to draw, and with what."""

    draws: int
    chains: int
    seed: int
    pool: Pool
    bar: Any
    helpers: Pool | None = None  # threads beyond one per chain
    for_batches: Pool | None = None  # all the threads, where ``pool`` has one because sweeps are mostly Python

    def in_batches(self) -> "Job":
        return replace(self, pool=self.for_batches or self.pool)

    def generator(self, *purpose: int) -> Rng:
        return np.random.default_rng([self.seed, *purpose])

    def kept(self) -> Array:
        """Which draws, counted through all chains, keep their surfaces."""
        total = self.draws * self.chains
        count = min(total, KEPT_SURFACES)
        return (np.arange(1, count + 1) * total) // count - 1


@dataclass(frozen=True)
class Draws:
    chains: int
    parameters: Parameters  # each (chains · draws, ...)
    kept: Array
    fields: Array  # float32, (factors, sites, kept)
    sweeps_per_draw: int = 1
    seconds: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # how the run went, where that is worth knowing
    faults: list[str] = field(default_factory=list)  # why its draws are not to be trusted

    def thinned(self, count: int) -> "Draws":
        """With the surfaces of about so many draws, for a quick check."""
        step = max(len(self.kept) // count, 1)
        return replace(self, kept=self.kept[::step], fields=np.ascontiguousarray(self.fields[..., ::step]))


def collect_draws(
    chains: Sequence[Chain], job: Job, sweeps: float, field_shape: tuple[int, int], spool: Spool | None = None
) -> Draws:
    """``sweeps`` is their mean number per draw. With a ``spool``, the fields are whole only once it is unloaded."""
    started, kept = perf_counter(), job.kept()
    fields = np.empty((*field_shape, len(kept)), np.float32)
    counts = np.diff(np.floor(sweeps * np.arange(job.draws + 1)).astype(int)).tolist()
    job.bar.set_description("sampling")
    job.bar.reset(total=job.draws * len(chains))

    def sample(number: int) -> list[dict[str, Array]]:
        first, chains[number].unsolved = number * job.draws, 0
        writer, records = FieldWriter(fields, int(np.searchsorted(kept, first)), spool), []
        chains[number].expect(sum(counts))
        for count, keep in zip(counts, np.isin(first + np.arange(job.draws), kept)):
            for _ in range(count):
                checkpoint()
                chains[number].sweep(adapt=False)
            record, values = chains[number].record(keep)
            records.append(record)
            if values is not None:
                writer.add(values)
            job.bar.update()
        writer.flush()
        return records

    records = [record for part in job.pool.map(sample, range(len(chains))) for record in part]
    parameters = Parameters({name: np.array([record[name] for record in records]) for name in records[0]})
    draws = Draws(len(chains), parameters, kept, fields, math.ceil(sweeps), {"sampling": perf_counter() - started})
    if unsolved := sum(chain.unsolved for chain in chains):
        draws.faults.append(
            f"In {unsolved:,} of {len(records):,} draws the solver (conjugate gradients) gave up before it was done, "
            "so their surfaces are inexact. Use the exponential kernel, more neighbors, or sampler='collapsed'."
        )
    return draws


def run_pilot(chains: Sequence[Chain], job: Job, length: int) -> Array:
    """Sweeps that adapt and are not kept. Returns what the chains monitor, as (chains, sweeps, quantities)."""

    def stretch(chain: Chain) -> list[Array]:
        trace = []
        chain.expect(length)
        for _ in range(length):
            checkpoint()
            chain.sweep(adapt=True)
            trace.append(chain.monitor())
            job.bar.update()
        return trace

    return np.array(job.pool.map(stretch, chains))


def sweeps_per_draw(chains: Sequence[Chain], job: Job, lengths: Sequence[int], most: int) -> int:
    return math.ceil(least_sweeps_per_draw(chains, job, lengths, most))


def least_sweeps_per_draw(chains: Sequence[Chain], job: Job, lengths: Sequence[int], most: int) -> float:
    """Run ever longer pilots, until one shows how slowly the chains mix or is as long as the run itself."""
    for length in lengths:
        time = autocorrelation_time(run_pilot(chains, job, min(length, max(job.draws, _SHORTEST_PILOT))))
        if len(chains) * length > _TIMES_SEEN * time or length >= job.draws:
            break
    return float(np.clip(time / _SWEEPS_PER_EFFECTIVE_DRAW, 1, most))


def autocorrelation_time(traces: Array) -> float:
    """The longest integrated autocorrelation time in (chains, sweeps, quantities), by Geyer's positive pairs."""
    length = traces.shape[1] // 2 * 2
    traces = traces[:, :length, np.ptp(traces, axis=(0, 1)) > 0]
    spectrum = np.fft.rfft(traces - traces.mean(axis=(0, 1)), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0)
    pairs = np.minimum.accumulate((covariance[::2] + covariance[1::2]) / covariance[0], axis=0)
    return float((2 * np.maximum(pairs, 0).sum(axis=0) - 1).max(initial=1.0))


def tail_autocorrelation_time(traces: Array) -> float:
    """As `autocorrelation_time`, of the values and of whether they lie in either 5% tail."""
    low, high = np.quantile(traces, [0.05, 0.95], axis=(0, 1)) if traces.size else (0, 0)
    return autocorrelation_time(np.concatenate([traces, traces <= low, traces >= high], axis=2))
