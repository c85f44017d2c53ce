"""Forest biomass in the southern US, from inventory plots and July NDVI: fit, score and map.

Set GEONNGP_DATA to the folder of the public data sets (see data_manifest/). It takes about two minutes.
"""

import os
from pathlib import Path

import geonngp as gn

data, out = Path(os.environ.get("GEONNGP_DATA", "../shared/data")) / "fia_south", Path("output/forest")

fit = gn.fit(
    "sqrt(biomass) ~ ndvi",
    data / "train.csv",
    rasters={"ndvi": data / "ndvi_july.tif"},
    varying=["Intercept", "ndvi"],
    seed=1,
)
print(fit)
print(fit.score(data / "test.csv"))
fit.save(out / "biomass.nc", overwrite=True)
fit.write_maps(out / "maps", resolution=2000, mask="hull", overwrite=True)
fit.report(out / "report.html", test=data / "test.csv", overwrite=True)
layers = ["median", "ci_width", "coef_ndvi_median", "coef_ndvi_ci_width"]
fit.plot_layers(layers, resolution=3000, mask="hull").savefig(out / "biomass.png", dpi=100)
