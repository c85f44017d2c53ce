import os
from pathlib import Path

import pytest
from helpers import green_pixels, make_plots, write_raster
from hypothesis import HealthCheck, settings

import geonngp as gn
from geonngp.inference.mcmc.block._latent import Stage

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
def failing_solver(monkeypatch):
    """It gives up on every draw of a surface, so that no spatial model can converge."""
    draw = Stage.draw

    def giving_up(stage, *given):
        stage.system.gave_up = len(stage.means) > 1
        return draw(stage, *given)

    monkeypatch.setattr(Stage, "draw", giving_up)


@pytest.fixture
def cluster():
    """A dask cluster in this process."""
    from distributed import Client

    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        yield client
