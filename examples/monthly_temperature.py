"""Monthly temperature at stations in the north-eastern US: a dynamic fit, a forecast and maps.

Set GEONNGP_DATA to the folder of the public data sets (see data_manifest/). It takes about three minutes.
"""

import os
from pathlib import Path

import pandas as pd

import geonngp as gn

table = pd.read_csv(Path(os.environ.get("GEONNGP_DATA", "../shared/data")) / "ne_temperature/monthly.csv")
fit = gn.fit("temp ~ elev", table, crs="planar", time="month", seed=1)
print(fit.summary().tail(11))

months = ["2010-08", "2010-09", "2010-10", "2010-11"]  # the last two lie past the data
station = table.iloc[[0] * len(months)].assign(month=months).set_axis(months)
print(fit.predict(station)[["median", "lower", "upper"]])

# There is no elevation raster here, so map the temperature at sea level.
sea_level = {"rasters": {"elev": 0}, "resolution": 5000, "mask": "hull"}
fit.write_maps("output/temperature", times=["2010-01", "2010-07"], overwrite=True, **sea_level)
