"""Default fits of 400 simulated plots: each family's time over a Gaussian's, on the same places and surface."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import geonngp as gn
from benchmarks.common import measure

PLOTS = 400
MODELS = {
    "gaussian": ("amount ~ a", "gaussian"),
    "presence": ("seen ~ a", "binomial"),
    "rare presence": ("rare ~ a", "binomial"),
    "poisson": ("count ~ a", "poisson"),
    "negative binomial": ("clumped ~ a", "negative_binomial"),
    "hurdle": ("log(catch) ~ a", "hurdle"),
    "hurdle with few zeros": ("boxcox(stock) ~ a", "hurdle"),
}


def _plots(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((PLOTS, 2)), columns=["x", "y"])
    surface, other = gn.NNGP(table, phi=8.0).simulate(2, seed=seed)
    table["a"], chances = rng.normal(size=PLOTS), rng.random(PLOTS)
    eta = 0.5 * table["a"] + surface
    return table.assign(
        amount=(amount := eta + 0.7 * rng.normal(size=PLOTS)),
        seen=1 * (chances < expit(1.5 * eta)),
        rare=1 * (chances < expit(2 * eta - 4.5)),
        count=rng.poisson(np.exp(eta)),
        clumped=rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, PLOTS)),
        catch=np.exp(amount) * (chances < expit(other)),
        stock=np.exp(amount) * (chances < expit(2 * other + 4.5)),
    )


def families(options: Namespace) -> dict[str, Any]:
    """The models take turns on each seed's plots, after a round that only compiles. All converge, or this raises."""
    seconds = pd.DataFrame(
        {
            name: measure(formula, _plots(seed), family=family, crs="planar", draws=None if seed else 8)[1]["seconds"]
            for name, (formula, family) in MODELS.items()
        }
        for seed in range(options.seeds + 1)
    )[1:]
    ratios = seconds.div(seconds["gaussian"], axis=0).drop(columns="gaussian")
    return {"gaussian seconds": seconds["gaussian"].median(), **ratios.agg(["median", "max"]).to_dict()}
