"""Where one iteration's time goes, and whether the hot loops are vectorised."""

import cProfile
import pstats
import re
from argparse import Namespace
from typing import Any
from unittest import mock

import numba

import geonngp as gn
from benchmarks.common import DATA
from geonngp.linalg import _rows, _solver
from geonngp.process import _weights
from geonngp.sampling import _schedule

KERNELS = {
    "weights B and F": ["_weights"],
    "incomplete Cholesky": ["_eliminate"],
    "conjugate gradients, for the mean and the draw": ["_iterate", "_multiply"],
    "whitening and the Gram matrix": ["_gram", "_solve_upper", "_multiply_upper", "_whiten_transposed"],
}
_SWEEPS = 200


def profile(options: Namespace) -> dict[str, Any]:
    """Milliseconds per iteration of SVI on fia_south with m = 10, on one thread."""
    profiler, collect = cProfile.Profile(), _schedule.collect_draws

    def profiled(chains: list[Any], *rest: Any) -> Any:
        with profiler:
            for sweep in range(_SWEEPS):
                chains[0].sweep(adapt=False)
                chains[0].record(sweep % 2)
        return collect(chains, *rest)

    with mock.patch.object(_schedule, "collect_draws", profiled):
        gn.fit("sqrt(biomass) ~ tcc", DATA / "fia_south/train.csv", neighbors=10, threads=1, draws=8, seed=1)
    entries = [(name, 1e3 * entry[2] / _SWEEPS) for (*_, name), entry in pstats.Stats(profiler).stats.items()]
    parts = {label: sum(cost for name, cost in entries if name in names) for label, names in KERNELS.items()}
    total = sum(cost for _, cost in entries)
    shares = {each.__name__: _packed_share(each) for each in (_weights._weights, _solver._multiply, _rows._gram)}
    return {
        "ms": parts | {"everything else": total - sum(parts.values()), "total": total},
        "share of x86 arithmetic on vectors": shares,
    }


def _packed_share(kernel: Any) -> float:
    """Cached code has no assembly to show, so compile its widest form afresh."""
    fresh = numba.njit(**{name: value for name, value in kernel.targetoptions.items() if name != "nopython"})(
        kernel.py_func
    )
    signature = max(kernel.signatures, key=lambda types: getattr(types[-1], "count", 0))
    fresh.compile(signature)
    kinds = re.findall(r"\bv?(?:fn?m(?:add|sub)\d+|mul|add|sub|div|sqrt)([ps])d\b", fresh.inspect_asm(signature))
    return kinds.count("p") / max(len(kinds), 1)
