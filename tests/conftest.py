import os
from pathlib import Path

import pytest
from helpers import green_pixels, make_plots, write_raster
from hypothesis import HealthCheck, settings

import geonngp as gn

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.timeout(3600))


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("GEONNGP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "fia_south").is_dir():
        pytest.skip("the public data sets are absent: see data_manifest/, and set GEONNGP_DATA")
    return folder.resolve()


@pytest.fixture
def plots():
    return make_plots()


@pytest.fixture(scope="session")
def ndvi(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("rasters") / "ndvi.tif", green_pixels())


@pytest.fixture(scope="session")
def svc(ndvi):
    """A whole default fit of simulated plots."""
    return gn.fit("sqrt(biomass) ~ ndvi", make_plots(), rasters={"ndvi": ndvi}, varying=["Intercept", "ndvi"], seed=1)


@pytest.fixture(scope="session")
def saved(svc, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    svc.save(path)
    return path


@pytest.fixture
def groups_as_sites(monkeypatch):
    """Treat small data as large data are treated, where groups are too many to be columns."""
    monkeypatch.setattr("geonngp.model.formula._terms._MOST_CELLS", 0)
