"""The main simulation: 2,000 + 500 simulated sites; NNGPs, the full process and a 64-knot predictive process."""

import numpy as np
import pandas as pd
from common import DATA, compare, dense, draw_surfaces, nngp, predictive_process

train, test = (pd.read_csv(DATA / f"paper_simulated/{part}.csv") for part in ("train", "test"))
reference = np.random.default_rng(0).random((2000, 2))
knots = np.stack(np.meshgrid(*[(np.arange(8) + 0.5) / 8] * 2), axis=-1).reshape(-1, 2)
results = {f"S = T, m = {m}": nngp(train, test, neighbors=m) for m in (10, 20)}
results |= {f"S ≠ T, m = {m}": nngp(train, test, neighbors=m, reference=reference) for m in (10, 20)}
results |= {
    "Predictive process": dense(train, test, correlation=predictive_process(knots)),
    "Full process": dense(train, test),
}

print("Truth: beta = (1, 5), sigma2 = 1, tau2 = 0.1, phi = 12. The paper's data are another draw of this design.")
paper = {
    "S = T, m = 10": "1.00 (0.62, 1.31)|5.01 (4.99, 5.03)|0.96 (0.78, 1.23)|0.10 (0.08, 0.13)|12.93 (9.70, 16.77)"
    "|1243|2391|77.8|340.4|418.2|1.2|0.976|2.13",
    "S = T, m = 20": "1.03 (0.65, 1.34)|5.01 (4.99, 5.03)|0.94 (0.77, 1.20)|0.10 (0.08, 0.13)|13.36 (9.99, 17.15)"
    "|1250|2378|76.4|337.9|414.3|1.2|0.976|2.12",
    "S ≠ T, m = 10": "0.99 (0.71, 1.48)|5.00 (4.98, 5.03)|1.09 (0.89, 1.49)|0.07 (0.04, 0.10)|11.81 (8.18, 15.02)"
    "|1491|1857|33.7|253.0|286.7|1.22|0.972|2.19",
    "S ≠ T, m = 20": "1.02 (0.73, 1.49)|5.01 (4.98, 5.03)|1.04 (0.85, 1.40)|0.07 (0.04, 0.10)|12.21 (8.83, 15.62)"
    "|1479|1902|35.7|259.1|294.8|1.22|0.972|2.18",
    "Predictive process": "1.30 (0.54, 2.03)|5.03 (4.99, 5.06)|1.29 (0.96, 2.00)|0.08 (0.04, 0.13)|5.61 (3.48, 8.09)"
    "|1258|13678|1075.6|200.4|1276.0|1.68|0.956|2.97",
    "Full process": "1.03 (0.69, 1.34)|5.01 (4.99, 5.03)|0.94 (0.76, 1.23)|0.10 (0.08, 0.12)|13.52 (9.92, 17.50)"
    "|1261|2365|74.8|333.3|408.1|1.2|0.976|2.12",
}
compare(results, "beta0 beta1 sigma2 tau2 phi p_d dic g p d rmse coverage ci_width", paper)
shown = {name: result.surface for name, result in results.items() if name != "S ≠ T, m = 20"}
draw_surfaces("simulation", train, {"Simulated truth": 1 + train["w"].to_numpy()} | shown, rows=2)
