"""Where one iteration's time goes, how far that is from the machine's limits, and whether the loops are vectorised."""

import cProfile
import pstats
import re
from argparse import Namespace
from collections import Counter
from typing import Any
from unittest import mock

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import geonngp as gn
from benchmarks.common import DATA, timed
from geonngp.inference.mcmc import _warmup
from geonngp.nngp import _weights
from geonngp.nngp.linalg import _rows, _solver
from geonngp.nngp.linalg._layout import slots_for

KERNELS = {
    "weights B and F": ["_blend", "_exponentials", "_interpolated", "_weights"],
    "incomplete Cholesky": ["eliminate_by_slots", "incomplete_factor"],
    "the warm start and conjugate gradients": ["_mixed", "_mix", "iterate"],
    "the Gram matrix": ["_add", "_gram"],
    "u's products": ["solve_upper", "_multiply_upper", "_whiten_transposed"],
}
_SWEEPS, _NEIGHBORS, _COLUMNS = 200, 10, 4


def profile(options: Namespace) -> dict[str, Any]:
    """Milliseconds per iteration of SVI on fia_south with m = 10, on one thread."""
    profiler, collect, solve, solves = cProfile.Profile(), _warmup.Run, _solver.System.solve, []

    def counted(system: Any, right: Any, *rest: Any) -> Any:
        solution = solve(system, right, *rest)
        solves.append((right.shape[2], system.iterations))
        return solution

    def profiled(structure: Any, chains: list[Any], *rest: Any) -> Any:
        with mock.patch.object(_solver.System, "solve", counted), profiler:
            for sweep in range(_SWEEPS):
                chains[0].sweep()
                chains[0].record(sweep % 2)
        return collect(structure, chains, *rest)

    with mock.patch.object(_warmup, "Run", profiled):
        fit = gn.fit(
            "sqrt(biomass) ~ tcc", DATA / "fia_south/train.csv", neighbors=_NEIGHBORS, threads=1, draws=8, seed=1
        )
    stats = pstats.Stats(profiler).stats.items()
    entries = [(name, 1e3 * entry[2] / _SWEEPS) for (*_, name), entry in stats]
    calls = Counter({name: entry[0] for (*_, name), entry in stats})
    parts = {label: sum(cost for name, cost in entries if name in names) for label, names in KERNELS.items()}
    total = sum(cost for _, cost in entries)
    shares = {each.__name__: _packed_share(each) for each in (_weights._weights, _solver.iterate, _rows._gram)}
    return {
        "ms": parts | {"everything else": total - sum(parts.values()), "total": total},
        "the machine's limits": _limits(len(fit._data.sites), _work(solves, calls), total),
        "share of x86 arithmetic on vectors": shares,
    }


def _work(solves: list[tuple[int, int]], calls: Counter[str]) -> Any:
    """Operations and bytes per site, for these solves and calls. A pass reads or writes each array once."""
    m, slots = _NEIGHBORS, slots_for(_NEIGHBORS, 1)
    graph, prior, factor = 4 * m, 4 * m + 8, 4 * slots

    def field(k: int) -> int:
        return 8 if k == 1 else 4 * k  # the mean's columns are in single precision

    def with_factor(k: int) -> Any:
        return np.array([2 * (m + 1) * k, graph + factor + 2 * field(k)])

    def with_prior(k: int, products: int) -> Any:
        return np.array([2 * (m + 1) * k * products, graph + prior + 2 * field(k)])

    total = calls["_interpolated"] * np.array([7 * (m + 1), 4 * (4 * m + 8) + prior], float)  # from four nodes
    total += calls["eliminate_by_slots"] * np.array([2 * m * (m + 1), m * slots + graph + prior + factor])
    total += calls["_mixed"] * _COLUMNS * np.array([8, 4 * 4 + 4])  # a value and three slopes
    total += calls["_gram"] * with_prior(_COLUMNS, 2) + calls["_multiply"] * with_prior(1, 2)
    total += (calls["solve_upper"] + calls["solve_lower"] + calls["_multiply_upper"]) * with_factor(1)
    for k, iterations in solves:
        total += (1 + iterations) * with_prior(k, 2) + (1 + 2 * iterations) * with_factor(k)
    return total


def _limits(sites: int, work: Any, measured: float) -> dict[str, float]:
    """At the pace of BLAS on one thread: a matrix product, and a dot product of as much as one stage holds."""
    operations, traffic = sites * work / _SWEEPS
    square, line = np.ones((1000, 1000)), np.ones(sites * 50)
    with threadpool_limits(1):
        arithmetic = 2e9 / np.median([timed(lambda: square @ square)[1] for _ in range(15)])
        bandwidth = line.nbytes / np.median([timed(lambda: line @ line)[1] for _ in range(101)])
    least = {"arithmetic ms": 1e3 * operations / arithmetic, "traffic ms": 1e3 * traffic / bandwidth}
    counts = {"million operations": operations / 1e6, "MB": traffic / 1e6}
    paces = {"GFLOP/s": arithmetic / 1e9, "GB/s": bandwidth / 1e9}
    return counts | paces | least | {"measured over the larger": measured / max(least.values())}


def _packed_share(kernel: Any) -> float:
    """Cached code has no assembly to show, so compile its widest form afresh."""
    fresh = numba.njit(**{name: value for name, value in kernel.targetoptions.items() if name != "nopython"})(
        kernel.py_func
    )
    signature = max(kernel.signatures, key=lambda types: getattr(types[-2], "count", 0))
    fresh.compile(signature)
    kinds = re.findall(r"\bv?(?:fn?m(?:add|sub)\d+|mul|add|sub|div|sqrt)([ps])[sd]\b", fresh.inspect_asm(signature))
    return kinds.count("p") / max(len(kinds), 1)
