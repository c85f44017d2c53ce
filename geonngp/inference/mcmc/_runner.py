"""Running chains on threads, and extending the run until it has converged."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from geonngp._resources import Pool, checkpoint
from geonngp._types import Array, Rng
from geonngp.inference.mcmc._surface_store import Handle, SurfaceStore
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.structures._structure import Structure

KEPT_SURFACES = 500  # enough for a map's 95% interval to within a tenth of a standard deviation
MONITORED_SITES = 30  # at which the surfaces' convergence is judged
SWEEP_BUDGET = 64  # per draw: a run that has reached it is not extended again


class Chain:
    """One Markov chain, with a generator of its own."""

    gave_up = False  # the solver, in the draw that was last recorded

    def sweep(self) -> None:
        """Update every unknown once, with a kernel that does not adapt."""
        raise NotImplementedError

    def record(self, with_fields: bool) -> tuple[dict[str, Array], Array | None]:
        """Return the parameters by name, and on request the fields as (factors, sites)."""
        raise NotImplementedError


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
        """Keep the surfaces of about so many draws, for a quick check."""
        step = max(len(self.kept) // count, 1)
        return replace(self, kept=self.kept[::step], fields=np.ascontiguousarray(self.fields[..., ::step]))


@dataclass(frozen=True)
class Job:
    """How much to draw, and with what."""

    draws: int
    chains: int
    seed: int
    pool: Pool
    bar: Any
    helpers: Pool | None = None  # threads beyond one per chain
    suffices: Callable[[Structure, Draws], bool] | None = None  # the run is extended until this holds

    def generator(self, *purpose: int) -> Rng:
        return np.random.default_rng([self.seed, *purpose])

    def keeps(self) -> Array:
        """Mark the draws of one chain that keep their surfaces."""
        total = self.draws * self.chains
        return np.diff(np.arange(self.draws + 1) * min(total, KEPT_SURFACES) // total) > 0

    def kept(self) -> Array:
        """Return the numbers of those draws, counted through all chains."""
        return np.flatnonzero(np.tile(self.keeps(), self.chains))


def monitored_sites(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, MONITORED_SITES).astype(int))


class _Record(NamedTuple):
    parameters: dict[str, Array]
    gave_up: bool
    fields: Handle | None
    monitored: Array | None  # the fields at the monitored sites


class Run:
    """The draws of some chains, taken ``sweeps`` apart on average. It does not hold on to the chains.

    A run that does not suffice goes on for as long again, and every second draw of the whole is kept. So it ends with
    the same number of draws, from one unbroken path of each chain.
    """

    def __init__(
        self, structure: Structure, chains: Sequence[Chain], job: Job, sweeps: float, shape: tuple[int, int]
    ) -> None:
        self._structure, self._job, self._sweeps, started = structure, job, sweeps, perf_counter()
        self._store, self._sites = SurfaceStore(shape, len(job.kept())), monitored_sites(shape[1])
        self._records = self._sample(chains, job.keeps(), "sampling")
        while job.suffices and self._sweeps < SWEEP_BUDGET and not job.suffices(structure, self._monitored()):
            self._sweeps *= 2
            earlier = [own[1::2] for own in self._records]
            later = self._sample(chains, job.keeps()[len(earlier[0]) :], "extending")
            self._records = [first + second for first, second in zip(earlier, later)]
        self._seconds = perf_counter() - started

    def _sample(self, chains: Sequence[Chain], keeps: Array, label: str) -> list[list[_Record]]:
        counts, bar = np.diff(np.floor(self._sweeps * np.arange(len(keeps) + 1)).astype(int)), self._job.bar
        bar.set_description(label)
        bar.reset(total=len(keeps) * len(chains))

        def draw(chain: Chain, count: int, keep: bool) -> _Record:
            for _ in range(count):
                checkpoint()
                chain.sweep()
            parameters, fields = chain.record(keep)
            bar.update()
            if fields is None:
                return _Record(parameters, chain.gave_up, None, None)
            return _Record(parameters, chain.gave_up, self._store.put(fields), fields[:, self._sites])

        return self._job.pool.map(lambda chain: [draw(chain, *each) for each in zip(counts, keeps)], chains)

    def _assembled(self, gather: Callable[[list[Any]], Array]) -> Draws:
        records, kept = [record for own in self._records for record in own], self._job.kept()
        names = records[0].parameters
        parameters = Parameters({name: np.array([each.parameters[name] for each in records]) for name in names})
        draws = Draws(len(self._records), parameters, kept, gather([records[k] for k in kept]), math.ceil(self._sweeps))
        self._structure.sort_scales(parameters, draws.fields, kept)
        if unsolved := sum(each.gave_up for each in records):
            draws.faults.append(
                f"In {unsolved:,} of {len(records):,} draws the solver (conjugate gradients) gave up before it was "
                "done, so their surfaces are inexact."
            )
        return draws

    def _monitored(self) -> Draws:
        return self._assembled(lambda records: np.stack([each.monitored for each in records], -1, dtype=np.float32))

    def draws(self) -> Draws:
        """Return the whole draws. Call it once, after the chains have been let go."""
        draws = self._assembled(lambda records: self._store.gather([each.fields for each in records]))
        return replace(draws, seconds={"sampling": self._seconds})
