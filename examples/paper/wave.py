"""The damped cosine exp(-d/a) cos(φd) with φ = 10 and a = 0.099: divergence from the full process, and a fit."""

import numpy as np
import pandas as pd
from common import compare, figure, nngp, save, simulate
from scipy.spatial.distance import cdist

import geonngp as gn

rng, curves, counts = np.random.default_rng(0), {}, range(5, 55, 5)
for n in (100, 200, 500):
    points = rng.random((n, 2))
    for rule in ("nearest", "stein"):
        wave = {"kernel": "damped_cosine", "phi": 10, "a": 0.099, "ordering": "x", "neighbor_rule": rule}
        curves[f"n = {n}, {rule}"] = [gn.NNGP(points, neighbors=m, **wave).kl_divergence() for m in counts]
divergences = pd.DataFrame(curves, counts)
print(f"KL divergence by m\n{divergences.to_string(float_format='{:.3g}'.format)}")
print("Paper: it grows with n, is always higher under Stein's rule, and is small from m = 25.")

distances = cdist(points, points)
table = simulate(points, np.exp(-distances / 0.099) * np.cos(10 * distances), 0.1, rng)
priors = gn.Priors(sigma2=gn.InverseGamma(2, 1), tau2=gn.InverseGamma(2, 0.1))
results = {f"m = {m}": nngp(table, priors=priors, kernel="damped_cosine", neighbors=m) for m in (10, 20)}
paper = {
    "m = 10": "1.03 (0.65, 1.34)|5.00 (4.95, 5.06)|0.06 (0.02, 0.12)|1.13 (0.90, 1.57)|7.41 (1.63, 11.59)"
    "|0.093 (0.067, 0.135)",
    "m = 20": "1.06 (0.70, 1.32)|5.00 (4.95, 5.06)|0.05 (0.03, 0.11)|1.14 (0.90, 1.57)|6.31 (1.61, 10.50)"
    "|0.09 (0.07, 0.14)",
}
compare(results, "beta0 beta1 tau2 sigma2 phi a", paper)

canvas, (left, right) = figure(1, 2, width=4.8, height=3.8)
for k, (name, curve) in enumerate(divergences.items()):
    left.semilogy(curve, "--" if k % 2 else "-", color=f"C{k // 2}", label=name)
left.set(xlabel="m", ylabel="KL divergence")
left.legend(fontsize=8)
d, draws = np.linspace(0, 0.6, 100)[:, None], results["m = 20"].draws
band = np.quantile(draws["sigma2"] * np.exp(-d / draws["a"]) * np.cos(draws["phi"] * d), [0.025, 0.975], axis=1)
right.fill_between(d[:, 0], *band, alpha=0.4, label="95% interval, m = 20")
right.plot(d, np.exp(-d / 0.099) * np.cos(10 * d), color="black", label="simulated truth")
right.set(xlabel="distance", ylabel="covariance")
right.legend()
save(canvas, "wave")
