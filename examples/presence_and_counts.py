"""Plant species counts in Peru, and where eastern hemlock grows in Michigan.

Set GEONNGP_DATA to the folder of the public data sets (see data_manifest/). It takes about two minutes.
"""

import os
from pathlib import Path

import geonngp as gn

data, out = Path(os.environ.get("GEONNGP_DATA", "../shared/data")), Path("output/richness")

rasters = {name: data / f"mongon/{name}.tif" for name in ("ndvi", "dem")}
richness = gn.fit("spri ~ ndvi + dem", data / "mongon/plots.gpkg", rasters=rasters, family="poisson", seed=1)
print(richness)
richness.write_maps(out, mask=data / "mongon/study_area.gpkg", exceed=[20], overwrite=True)

formula, options = "tsca ~ min + max + sup + wip + aet + def", {"crs": "planar", "family": "binomial", "seed": 1}
spatial = gn.fit(formula, data / "hemlock/train.csv", **options)
flat = gn.fit(formula, data / "hemlock/train.csv", varying=[], **options)
print(spatial)
print(gn.compare({"non-spatial": flat, "spatial": spatial}, points=data / "hemlock/test.csv").to_string())
