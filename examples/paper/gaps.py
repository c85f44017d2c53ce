"""100 simulated sites at the two ends of a 3 × 1 domain: the process's covariance in the gap, and kriging there."""

import numpy as np
from common import compare, dense, exponential, figure, nngp, save, simulate

import geonngp as gn

rng = np.random.default_rng(0)
sites = rng.random((100, 2)) + np.repeat([[0, 0], [2, 0]], 50, axis=0)
points = np.vstack([sites, rng.random((300, 2)) * [3, 1]])
table = simulate(points, exponential(points, points, 2), 0.01, rng)
train, test = table[:100], table[100:]
priors = gn.Priors(sigma2=gn.InverseGamma(2, 1), tau2=gn.InverseGamma(2, 0.1), phi=gn.Uniform(1, 30))
results = {"full": dense(train, test, priors)} | {f"m = {m}": nngp(train, test, priors, neighbors=m) for m in (10, 20)}
paper = {
    "full": "0.72 (0.00, 1.32)|0.03 (0.01, 0.05)|0.63 (0.38, 1.31)|2.94 (1.27, 5.19)|0.58|0.940|2.12",
    "m = 10": "0.65 (-0.14, 1.30)|0.03 (0.01, 0.06)|0.65 (0.39, 1.29)|2.76 (1.27, 5.25)|0.57|0.957|2.12",
    "m = 20": "0.69 (0.02, 1.16)|0.03 (0.01, 0.06)|0.62 (0.38, 1.27)|2.91 (1.34, 5.20)|0.57|0.953|2.13",
}
compare(results, "beta0 tau2 sigma2 phi rmse coverage ci_width", paper)

pixels = np.stack(np.meshgrid(np.linspace(0.01, 2.99, 90), np.linspace(0.01, 0.99, 30)), axis=-1).reshape(-1, 2)
lattice = np.stack(np.meshgrid(np.linspace(0, 3, 14), np.linspace(0, 1, 7)), axis=-1).reshape(-1, 2)
covariances = {"full process": lambda first, second: exponential(first, second, 2)}
covariances |= {
    name: gn.NNGP(s, phi=2, neighbors=10, ordering="x").covariance
    for name, s in (("S = data", sites), ("S = grid", lattice))
}
canvas, axes = figure(3, 2, width=5, height=2)
for row, (name, covariance) in enumerate(covariances.items()):
    for each, x in zip(axes[2 * row :], (0.5, 1.5)):
        field = covariance(pixels, np.array([[x, 0.5]]))
        each.imshow(field.reshape(30, 90), extent=(0, 3, 0, 1), origin="lower", vmin=0, vmax=1)
        each.set_title(f"{name}: covariance with ({x}, 0.5)")
    close = covariance(np.array([[1.45, 0.5]]), np.array([[1.5, 0.5]])).item()
    print(f"{name}: the covariance of two points 0.05 apart in the gap is {close:.2f}")
print("Paper: with S = data it is near zero, and with a grid it is near the full process's.")
save(canvas, "gaps")
