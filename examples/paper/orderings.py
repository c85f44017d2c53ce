"""Does the ordering matter on a long, skinny domain? 2,500 simulated sites with σ² = 1, τ² = 0.1 and φ = 6."""

import numpy as np
from common import compare, dense, draw_surfaces, exponential, nngp, simulate

rng = np.random.default_rng(0)
points = rng.random((2500, 2)) * [1, 0.1]
table = simulate(points, exponential(points, points, 6), 0.1, rng)
results = {"full": dense(table)} | {name: nngp(table, ordering=name) for name in ("y", "x", "x+y", "maximin")}
paper = {
    "full": "0.640 (0.414, 1.297)|0.107 (0.098, 0.117)|8.26 (4.06, 13.41)",
    "y": "0.712 (0.449, 1.530)|0.106 (0.097, 0.114)|8.29 (3.56, 12.88)",
    "x": "0.757 (0.479, 1.501)|0.107 (0.099, 0.117)|7.13 (3.41, 11.27)",
    "x+y": "0.718 (0.464, 1.436)|0.107 (0.098, 0.115)|7.50 (3.60, 11.91)",
    "maximin": "",
}
compare(results, "sigma2 tau2 phi", paper)
surfaces = {"simulated truth": 1 + table["w"].to_numpy()} | {name: result.surface for name, result in results.items()}
print("\nRoot mean square difference from the full process's surface:")
print({name: round(float(np.sqrt(np.mean((values - surfaces["full"]) ** 2))), 3) for name, values in surfaces.items()})
draw_surfaces("orderings", table, surfaces, rows=6, width=10, height=1.5)
