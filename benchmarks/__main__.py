"""Run benchmarks by name. Without names, the comparisons with every peer that is installed."""

import argparse
import json
import os
import sys
import warnings
from importlib import import_module
from typing import Any

BENCHMARKS = {
    "mixing": "peers.mixing",
    "speed": "speed.races",
    "iterations": "peers.iterations",
    "pixels": "peers.pixels",
    "release": "release.beside_release",
    "small": "small.families",
    "models": "scaling.models",
    "threads": "scaling.threads",
    "million": "scaling.million",
    "paper-size": "scaling.paper_size",
    "start-up": "scaling.start_up",
    "growth": "scaling.growth",
    "kernels": "kernels.profile",
    "maps": "maps.large_maps",
    "accuracy": "accuracy.test_sets",
    "neighborhood": "accuracy.neighborhood",
    "responses": "responses.against_forest",
    "cod": "responses.cod",
    "arsenic": "responses.arsenic",
    "power-cost": "responses.power_cost",
    "family-cost": "responses.family_cost",
    "trends": "trends.accuracy",
    "villages": "trends.villages",
    "trend-cost": "trends.cost",
    "league": "league.league",
    "league-large": "league.large",
    "totals": "totals.totals",
    "class-areas": "answers.class_areas",
    "parts": "answers.part_means",
    "weighted-means": "answers.weighted_means",
    "change": "answers.changes",
    "next-plots": "answers.designs",
    "answer-sizes": "answers.sizes",
    "first-run": "waits.first_run",
    "default-map": "waits.default_map",
    "family-maps": "waits.family_maps",
    "default-growth": "waits.default_growth",
    "needless": "league.needless",
    "ocean": "axes.ocean",
    "soil": "axes.soil",
    "cod-totals": "axes.cod_totals",
    "sphere-cost": "axes.sphere_cost",
    "dynamic": "dynamic.temperatures",
    "dynamic-growth": "dynamic.growth",
    "calibration": "calibration.everything",
    "sweep": "sweep.sweep",
}


def show(value: Any, indent: str = "") -> None:
    for name, item in value.items():
        if isinstance(item, dict):
            print(f"{indent}{name}")
            show(item, indent + "  ")
        else:
            print(f"{indent}{name}: {item:.4g}" if isinstance(item, float) else f"{indent}{name}: {item}")


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, epilog=f"Names: {', '.join(BENCHMARKS)}."
    )
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS)[:4], metavar="NAME")
    parser.add_argument("--only", action="append", help="a data set or case to run; repeatable")
    parser.add_argument(
        "--threads", type=int, default=os.cpu_count(), help="for both sides, where a benchmark does not fix it"
    )
    parser.add_argument("--peer-seconds", type=float, default=600, help="how long spNNGP samples on a large data set")
    parser.add_argument("--seeds", type=int, default=3, help="of each side, in the benchmark of speed")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    warnings.filterwarnings("ignore", module="benchmarks|geonngp")
    from benchmarks.common import compile_everything

    results = {"compilation, or loading its cache": {"seconds": compile_everything()}}
    for name in options.names:
        print(f"running {name}", file=sys.stderr)
        module, function = BENCHMARKS[name].split(".")
        results[name] = getattr(import_module(f"benchmarks.{module}"), function)(options)
    print(json.dumps(results, indent=2, default=float)) if options.json else show(results)


if __name__ == "__main__":
    main()
