"""Do ten neighbours recover a long range? Simulated data sets of 1,000 sites, against the full process."""

import itertools

import numpy as np
import pandas as pd
from common import dense, exponential, figure, interval, nngp, save, simulate

import geonngp as gn

rng, rows = np.random.default_rng(0), []
priors = gn.Priors(sigma2=gn.InverseGamma(2, 0.1), tau2=gn.InverseGamma(2, 0.1), phi=gn.Uniform(3, 300))
for sigma2, reach in itertools.product((0.1, 0.5), (0.1, 0.4, 0.7, 1.0)):
    points = rng.random((1000, 2))
    table = simulate(points, sigma2 * exponential(points, points, 3 / reach), 0.1, rng)
    for model, result in (("full", dense(table, priors=priors)), ("NNGP", nngp(table, priors=priors))):
        rows.append((sigma2, reach, model, *interval(3 / result.draws["phi"])))
results = pd.DataFrame(rows, columns=["sigma2", "true range", "model", "lower", "median", "upper"])
print(results.round(2).to_string(index=False))
print("Paper: the two models' intervals look identical at every setting.")

canvas, axes = figure(1, 2, width=4.5)
for each, (sigma2, part) in zip(axes, results.groupby("sigma2")):
    for shift, (model, own) in zip((-0.015, 0.015), part.groupby("model")):
        bars = [own["median"] - own["lower"], own["upper"] - own["median"]]
        each.errorbar(own["true range"] + shift, own["median"], bars, fmt="o", label=model)
    each.axline((0, 0), slope=1, color="black", linewidth=0.7)
    each.set(title=f"σ² = {sigma2}", xlabel="true range", ylabel="posterior range")
axes[0].legend()
save(canvas, "slow_decay")
