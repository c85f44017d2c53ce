import json
import os
import shutil
import socket
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from helpers import quick

import geonngp as gn

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def edited(saved, folder, change):
    path = shutil.copy(saved, folder / "edited.nc")
    with h5py.File(path, "r+") as file:
        header = json.loads(file.attrs["model"])
        change(file, header)
        file.attrs["model"] = json.dumps(header)
    return path


def test_a_loaded_fit_is_the_same_to_the_bit(svc, saved, plots):
    loaded = gn.load(saved)
    pd.testing.assert_frame_equal(
        loaded.predict(plots.translate(40, 70)), svc.predict(plots.translate(40, 70)), check_exact=True
    )
    assert (str(loaded), loaded.criteria()) == (str(svc), svc.criteria())
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        assert tree.attrs["format_version"] == 4
        np.testing.assert_array_equal(tree["posterior"]["sigma2"], svc.posterior["sigma2"])


def test_arviz_takes_the_posterior(svc):
    import arviz_stats  # noqa: F401  (registers the accessor)
    from arviz_stats.base import array_stats

    slope = svc.posterior["beta"].sel(coefficient="ndvi")
    assert slope.dims == ("chain", "draw")
    assert array_stats.ess(slope.to_numpy()) == pytest.approx(svc.summary().loc["ndvi", "ess_bulk"])


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("simulated_v*.nc")), ids=lambda path: path.stem)
def test_fits_of_every_released_format_still_open(path):
    fit, expected = gn.load(path), pd.read_csv(path.with_suffix(".csv"))
    layers = expected.filter(regex="(median|ci_width|entropy)$")
    np.testing.assert_allclose(fit.predict(expected)[list(layers)], layers, rtol=1e-4)
    assert layers.size


def test_there_is_a_fixture_of_the_current_format():
    from geonngp.predict._migrations import FORMAT_VERSION

    assert list(FIXTURES.glob(f"simulated_v{FORMAT_VERSION}_*.nc"))


def test_a_fit_moves_with_its_raster_and_holds_a_data_array(plots, ndvi, tmp_path):
    (tmp_path / "old").mkdir()
    fit = quick("response ~ ndvi", plots, rasters={"ndvi": shutil.copy(ndvi, tmp_path / "old")})
    expected = fit.predict_raster()
    fit.save(tmp_path / "old/fit.nc")
    (tmp_path / "old").rename(tmp_path / "new")
    assert gn.load(tmp_path / "new/fit.nc").predict_raster().equals(expected)
    (tmp_path / "new/ndvi.tif").unlink()
    with pytest.raises(gn.InputError, match="not a file here. Give it with rasters="):
        gn.load(tmp_path / "new/fit.nc").predict_raster()
    assert gn.load(tmp_path / "new/fit.nc").predict_raster(rasters={"ndvi": ndvi}).equals(expected)
    with rioxarray.open_rasterio(ndvi) as array:
        quick("response ~ ndvi", plots, rasters={"ndvi": array}).save(tmp_path / "array.nc")
    assert gn.load(tmp_path / "array.nc").predict_raster().equals(expected)


def test_a_failed_save_leaves_the_old_file(svc, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.nc").write_text("old")
    with pytest.raises(gn.InputError, match="overwrite"):
        svc.save(tmp_path / "fit.nc")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(gn.InputError, match="No space left"):
        svc.save(tmp_path / "fit.nc", overwrite=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit.nc": "old"}


def test_truncated_damaged_and_foreign_files_get_a_plain_message(saved, ndvi, tmp_path):
    whole = saved.read_bytes()
    xr.Dataset({"a": ("k", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    flipped = whole[:200_000] + bytes([whole[200_000] ^ 1]) + whole[200_001:]
    for content in (b"", whole[: len(whole) // 2], flipped, ndvi.read_bytes(), (tmp_path / "other.nc").read_bytes()):
        (tmp_path / "bad.nc").write_bytes(content)
        with pytest.raises(gn.InputError, match="bad.nc is not a saved fit"):
            gn.load(tmp_path / "bad.nc")


def test_a_newer_format_is_refused_by_name(saved, tmp_path):
    with pytest.raises(gn.InputError, match="format version 99.*Upgrade"):
        gn.load(edited(saved, tmp_path, lambda file, _: file.attrs.modify("format_version", 99)))


def test_parts_that_disagree_never_reach_compiled_code(saved, tmp_path):
    def shorten(file, _):
        values = file["surfaces/values"][:, :5]
        del file["surfaces/values"]
        file["surfaces/values"] = values

    with pytest.raises(gn.InputError, match="do not agree"):
        gn.load(edited(saved, tmp_path, shorten))


def test_a_saved_fit_runs_no_code_and_reads_no_other_file(saved, tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(gn.InputError, match="cannot call"):
        gn.load(
            edited(
                saved,
                tmp_path,
                lambda _, header: header["design"]["formulas"][0].update(text=f"biomass ~ open('{marker}', 'w')"),
            )
        )
    assert not marker.exists()
    with pytest.raises(gn.InputError, match="points to other files"):
        gn.load(
            edited(saved, tmp_path, lambda file, _: file.__setitem__("more", h5py.ExternalLink(str(saved), "/sites")))
        )


@pytest.mark.parametrize("form", ["{url}", "/vsicurl/{url}", "vrt"])
def test_a_saved_fit_opens_no_url(saved, tmp_path, form):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        source = f"<SimpleSource><SourceFilename>/vsicurl/{url}</SourceFilename></SimpleSource>"
        source = f"<VRTRasterBand band='1'>{source}</VRTRasterBand>"
        (tmp_path / "a.tif").write_text(
            "<VRTDataset rasterXSize='4' rasterYSize='4'><GeoTransform>0,2,0,0,0,-2</GeoTransform>"
            f"{source}</VRTDataset>"
        )
        path = str(tmp_path / "a.tif") if form == "vrt" else form.format(url=url)
        fit = gn.load(
            edited(saved, tmp_path, lambda _, header: header["rasters"]["ndvi"].update(path=path, relative=None))
        )
        with pytest.raises(gn.InputError, match="rasters="):
            fit.predict_raster()
        with pytest.raises(BlockingIOError):
            server.accept()
