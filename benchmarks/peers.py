"""Side by side with spNNGP: the same data, model, neighbours and threads, one after the other."""

import itertools
import shutil
import subprocess
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import logit
from threadpoolctl import threadpool_limits

import geonngp as gn
from benchmarks.common import CASES, chosen, measure, plain_table, timed
from geonngp._errors import Notes
from geonngp._resources import Pool, progress_bar
from geonngp.inference._sites import lay_out
from geonngp.inference.mcmc._runner import Job
from geonngp.inference.mcmc.paper._conjugate import CrossValidation
from geonngp.model.structures._static import Static

# φ ~ Uniform, σ² ~ InverseGamma and τ² ~ InverseGamma: the only priors that spNNGP has.
PRIORS = {
    "paper_simulated": [(3, 30), (2, 1), (2, 0.1)],
    "fia_south": [(0.002, 1), (2, 1), (2, 1)],
    "hemlock": [(0.01, 3), (2, 5), None],
}
NO_SPNNGP = {"skipped": "Rscript cannot load spNNGP"}


def has_spnngp() -> bool:
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", "library(spNNGP)"], capture_output=True).returncode
    )


def spnngp(table: pd.DataFrame, **settings: Any) -> tuple[float, pd.DataFrame | None]:
    with tempfile.TemporaryDirectory() as folder:
        source, draws = Path(folder, "table.csv"), Path(folder, "draws.csv")
        table.to_csv(source, index=False)
        pairs = [
            f"{name}={','.join(map(str, np.ravel(value)))}" for name, value in settings.items() if value is not None
        ]
        done = subprocess.run(
            ["Rscript", Path(__file__).with_name("spnngp.R"), source, draws, *pairs], stdout=subprocess.PIPE, check=True
        )
        return float(done.stdout.split()[-1]), pd.read_csv(draws) if draws.exists() else None


def ours(name: str, **options: Any) -> tuple[pd.DataFrame, gn.Fit, dict[str, float]]:
    (table, formula), (phi, sigma2, tau2) = plain_table(name), PRIORS[name]
    flat = gn.Flat() if name == "hemlock" else None
    priors = gn.Priors(
        phi=gn.Uniform(*phi), sigma2=gn.InverseGamma(*sigma2), tau2=tau2 and gn.InverseGamma(*tau2), beta=flat
    )
    return table, *measure(
        formula, table, crs="planar", family=CASES[name].family, neighbors=10, priors=priors, threads=1, **options
    )


def spnngp_chain(
    name: str, table: pd.DataFrame, fit: gn.Fit, method: str, **settings: Any
) -> tuple[float, pd.DataFrame | None]:
    """Started at our posterior medians, with steps tuned to our posterior: the best that a user could give it."""
    (low, high), sigma2, tau2 = PRIORS[name]
    draws = np.array(
        [fit.posterior[key].to_numpy().ravel() for key in ("phi", "sigma2", "tau2") if key in fit.posterior]
    )
    walked = np.vstack([logit((draws[0] - low) / (high - low)), np.log(draws[1:])])
    conditional = np.linalg.inv(np.cov(walked)).diagonal() ** -0.5
    # The response sampler walks in all at once. The latent one walks in φ alone, given w, which pins it to about
    # √(2/n).
    steps = (
        2.4 / np.sqrt(len(walked)) * conditional if method == "response" else np.full(3, 2.4 * np.sqrt(2 / len(table)))
    )
    model, start = fit._posterior, fit._posterior.draws.kept[-1]
    surface = pd.Series(
        model.draws.fields[0, :, -1] * model.draws.parameters["loading"][start, 0, 0],
        list(map(tuple, model.data.sites)),
    )
    table = table.assign(w=surface.reindex(list(zip(table["x"], table["y"]))).fillna(0).to_numpy())
    priors = {"phi_prior": (low, high), "sigma2_prior": sigma2, "tau2_prior": tau2, "family": CASES[name].family}
    beginning = {"start": np.median(draws, axis=1), "beta": model.draws.parameters["beta"][start]}
    return spnngp(table, method=method, m=10, steps=steps, **priors, **beginning, **settings)


def mixing(options: Namespace) -> dict[str, Any]:
    """The worst parameter's bulk ESS per second on one thread: after our warm-up, and counting it."""
    results = {}
    for name in chosen(options, PRIORS):
        table, fit, found = ours(name, draws=250 if name == "hemlock" else 1500)
        rate, whole = (found["bulk ess"] / found[key] for key in ("sampling seconds", "seconds"))
        results[name] = {"geonngp": found | {"ess per second": rate}} | ({} if has_spnngp() else NO_SPNNGP)
        for method in (["latent"] if name == "hemlock" else ["latent", "response"]) if has_spnngp() else []:
            seconds, draws = spnngp_chain(
                name, table, fit, method, seconds=options.peer_seconds * min(len(table) / 8000, 1)
            )
            ess = min(float(array_stats.ess(column.to_numpy()[None])) for _, column in draws.items())
            peer = {"iterations": len(draws), "seconds": seconds, "ess": ess, "ess per second": ess / seconds}
            results[name][f"spNNGP {method}"] = peer | {
                "geonngp over it": rate / peer["ess per second"],
                "with our warm-up": whole / peer["ess per second"],
            }
    return results


def iterations(options: Namespace) -> dict[str, Any]:
    """The paper's other samplers on fia_south, per iteration; and the conjugate model on one grid of values."""
    if not has_spnngp():
        return NO_SPNNGP
    results = {}
    for sampler, method in (("sequential", "latent"), ("response", "response")):
        table, fit, found = ours("fia_south", sampler=sampler, chains=1, draws=200)
        seconds, draws = spnngp_chain("fia_south", table, fit, method, seconds=15)
        own, peer = found["sampling seconds"] / found["sweeps"], seconds / len(draws)
        results[sampler] = {"geonngp ms": 1e3 * own, "spNNGP ms": 1e3 * peer, "times faster": peer / own}

    grid, model = list(itertools.product(np.geomspace(0.002, 0.1, 4), np.geomspace(0.5, 8, 4))), fit._posterior

    def search() -> None:
        layout = lay_out(model.data.sites, None, model.options, True, True, Notes())
        rows = model.rows._replace(site=layout.site).take(np.argsort(layout.site))
        problem = Static(replace(model.model, rows=rows, priors=gn.Priors())).problem(layout.graph)
        with Pool(1) as pool, threadpool_limits(1):
            CrossValidation(problem, gn.InverseGamma(2, 1), Job(1, 1, 1, pool, progress_bar(False, ""))).scores(grid)

    own, peer = (
        timed(search)[1],
        spnngp(table, method="conjugate", m=10, phi=np.array(grid)[:, 0], alpha=np.array(grid)[:, 1])[0],
    )
    return results | {
        "conjugate, 16 values and 5 folds": {"geonngp seconds": own, "spNNGP seconds": peer, "times faster": peer / own}
    }


def pixels(options: Namespace) -> dict[str, Any]:
    """Prediction on fia_south with 10 neighbours, 500 draws and one thread."""
    if not has_spnngp():
        return NO_SPNNGP
    table, fit, _ = ours("fia_south", draws=250)
    settings = {
        "rasters": {"c0": 0.0},
        "neighbors": 10,
        "threads": 1,
        "layers": ["median", "ci_width"],
        "resolution": 2,
    }
    maps, seconds = timed(lambda: fit.predict_raster(**settings))
    own = seconds / maps["median"].size
    # Its cost per point does not depend on the number of sites, so a thinned table saves it a long chain.
    peer = spnngp_chain("fia_south", table[::10], fit, "latent", draws=500, predict=3000)[0] / 3000
    return {"geonngp µs per pixel": 1e6 * own, "spNNGP µs per point": 1e6 * peer, "times faster": peer / own}
