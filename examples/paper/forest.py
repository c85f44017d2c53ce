"""Non-spatial, SVI and SVC models of forest biomass on NDVI, with m = 5. The paper's own plots are not public."""

import pandas as pd
from common import DATA, save

import geonngp as gn

folder = DATA / "fia_south"
options = {"rasters": {"ndvi": folder / "ndvi_july.tif"}, "neighbors": 5, "seed": 1}
models = {"non-spatial": [], "SVI": ["Intercept"], "SVC": ["Intercept", "ndvi"]}
fits = {
    name: gn.fit("sqrt(biomass) ~ ndvi", folder / "train.csv", varying=terms, **options)
    for name, terms in models.items()
}
print(pd.DataFrame({name: fit.summary()["q50"] for name, fit in fits.items()}).to_string(float_format="{:.4g}".format))

ours = gn.compare(fits, points=folder / "test.csv").assign(pmse=lambda table: table["rmse"] ** 2)
paper = {
    "p_d": [2.94, 6527, 4976],
    "dic": [250137, 224484, 222845],
    "d": [119432, 90155, 90064],
    "pmse": [0.52, 0.41, 0.42],
}
both = pd.concat({"fia_south": ours[list(paper)], "paper": pd.DataFrame(paper, list(models))}, axis=1)
print(f"\n{both.round(2).to_string()}")
save(fits["SVC"].plot_layers(mask="hull"), "forest")
