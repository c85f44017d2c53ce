"""Prediction error and interval widths against the number of neighbours m, on the main simulation's data."""

import numpy as np
import pandas as pd
from common import DATA, dense, figure, interval, nngp, save

train, test = (pd.read_csv(DATA / f"paper_simulated/{part}.csv") for part in ("train", "test"))
results = {m: nngp(train, test, neighbors=m) for m in (1, 2, 3, 5, 7, 10, 15, 20, 25)} | {"full": dense(train, test)}
table = pd.DataFrame.from_dict(
    {m: each.figures | {"phi_width": np.ptp(interval(each.draws["phi"]))} for m, each in results.items()}, "index"
)[["rmse", "ci_width", "coverage", "phi_width"]]
print(table.round(3).to_string())
print("Paper: by m = 10, RMSPE and the interval's width reach the full process's 1.2 and 2.12.")

canvas, axes = figure(1, 3)
for each, name in zip(axes, ("rmse", "ci_width", "phi_width")):
    each.plot(list(table.index[:-1]), table[name].iloc[:-1], "o-", label="NNGP")
    each.axhline(table.loc["full", name], color="black", linestyle=":", label="full process")
    each.set(xlabel="m", title=name)
axes[0].legend()
save(canvas, "neighbors")
