"""Large default fits beside those of the last release, which is taken from the repository's own history."""

import pickle
import subprocess
import sys
import tarfile
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import chosen
from benchmarks.speed import RACES, our_call, table_of

RELEASE, ROOT = "a2746e4", Path(__file__).parents[1]
# A short fit comes first, so that neither side is timed while it compiles or loads its kernels.
_FIT = """
import pickle, sys, time, warnings
import geonngp as gn
warnings.simplefilter("ignore")
call = pickle.load(sys.stdin.buffer)
gn.fit(**call | {"data": call["data"][:4500], "draws": 8})
start = time.perf_counter()
fit = gn.fit(**call)
print(time.perf_counter() - start, fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None))
"""


def _released() -> Path:
    """Return a folder that holds the release's package. It is kept, and so are its compiled kernels."""
    folder = ROOT / "output" / RELEASE
    if not folder.exists():
        with tempfile.NamedTemporaryFile(suffix=".tar") as file:
            subprocess.run(["git", "archive", "-o", file.name, RELEASE, "geonngp"], cwd=ROOT, check=True)
            with tarfile.open(file.name) as archive:
                archive.extractall(folder, filter="data")
    return folder


def _seconds_and_ess(folder: Path, call: dict[str, Any]) -> list[float]:
    printed = subprocess.check_output([sys.executable, "-c", _FIT], input=pickle.dumps(call), cwd=folder)
    return list(map(float, printed.split()))


def beside_release(options: Namespace) -> dict[str, Any]:
    """The two take turns, once for each seed."""
    results = {}
    for name in chosen(options, ["svi", "two-terms", "binomial"]):
        call = our_call(table_of(RACES[name]), RACES[name], options.threads)
        runs = pd.DataFrame(
            [
                [figure for folder in (ROOT, _released()) for figure in _seconds_and_ess(folder, call | {"seed": seed})]
                for seed in range(1, options.seeds + 1)
            ],
            columns=["seconds", "ess", "the release's seconds", "the release's ess"],
        )
        ratios = runs["seconds"] / runs["the release's seconds"]
        results[name] = runs.median().to_dict() | {
            "ratio": ratios.median(),
            "least": ratios.min(),
            "most": ratios.max(),
        }
        print(name, runs.round(1).to_numpy().tolist(), file=sys.stderr)
    return results
