"""Windows, imitated with mocks; dask's own habits; and an upgrade over old machine code."""

import os
import pathlib
import shutil
import stat
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import quick
from threadpoolctl import threadpool_info, threadpool_limits

import geonngp as gn
from geonngp._files import staged
from geonngp._resources import memory_limit, one_blas_thread
from geonngp.predict._cluster import Cluster


@pytest.mark.parametrize("links", [True, False])
def test_a_map_that_is_open_elsewhere_changes_nothing_and_is_named(svc, tmp_path, monkeypatch, links):
    svc.write_maps(tmp_path, resolution=2000, layers=["ci_width", "median"])
    (tmp_path / "ci_width.tif.aux.xml").write_text("<PAMDataset/>")
    before, replace = {path.name: path.read_bytes() for path in tmp_path.iterdir()}, os.replace

    def locked(source, target):
        if "median.tif" in (pathlib.Path(source).name, pathlib.Path(target).name):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    if not links:
        monkeypatch.setattr(os, "link", lambda *_, **__: os.stat("/no such disk"))
    with pytest.raises(gn.InputError, match="median.tif cannot be replaced.*open in another program"):
        svc.write_maps(tmp_path, resolution=1000, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_raster_beside_a_fit_on_a_mapped_drive_is_found(plots, ndvi, tmp_path, monkeypatch):
    fit, resolve = quick("response ~ ndvi", plots, rasters={"ndvi": shutil.copy(ndvi, tmp_path)}), pathlib.Path.resolve
    fit.save(tmp_path / "fit.nc")
    with monkeypatch.context() as patch:  # here a leading // names the same folder, and stands for \\server\share
        patch.setattr(pathlib.Path, "resolve", lambda path: pathlib.Path(f"/{resolve(path)}"))
        loaded = gn.load(tmp_path / "fit.nc")
    assert loaded.predict(plots).equals(fit.predict(plots))


def test_memory_is_the_machines_own(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=3e8))
    monkeypatch.delattr(os, "sysconf")
    assert memory_limit() == 3e8


def test_drafts_lie_in_a_plain_folder_that_a_caller_can_find(tmp_path, monkeypatch):
    monkeypatch.setenv("GEONNGP_DRAFT_TAG", "job7")
    (tmp_path / "plain").mkdir()
    with staged(tmp_path, [], False) as scratch:
        assert scratch.name.startswith(".geonngp-job7")
        assert stat.S_IMODE(scratch.stat().st_mode) == stat.S_IMODE((tmp_path / "plain").stat().st_mode)


def test_with_a_dask_client_lazy_maps_work_and_the_draws_stay_on_each_worker(svc):
    from distributed import Client

    options = {"resolution": 1000, "layers": "median", "mask": "hull"}
    settings = {"processes": False, "n_workers": 3, "threads_per_worker": 1, "dashboard_address": None}
    with Client(protocol="tcp://", host="127.0.0.1", **settings) as client:
        lazy = svc.predict_raster(chunks=5, **options)["median"]
        np.testing.assert_array_equal(lazy.compute(), svc.predict_raster(**options)["median"])
        draws = Cluster(client).share(svc._predictor)
        for _ in range(3):
            time.sleep(0.2)
            client.amm.run_once()
        assert len(client.who_has([draws])[draws.key]) == 3


def test_a_change_to_an_inlined_helper_is_compiled_anew(tmp_path):
    package = tmp_path / "geonngp"
    shutil.copytree(pathlib.Path(gn.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    head = "from geonngp.nngp._jit import compiled, inlined\n"
    (package / "_outer.py").write_text(
        f"{head}from geonngp._inner import inner\n@compiled\ndef outer(): return inner()"
    )
    for value in (1, 22):
        (package / "_inner.py").write_text(f"{head}@inlined\ndef inner(): return {value}")
        command = [sys.executable, "-c", "from geonngp._outer import outer; print(outer())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == value
    assert list(package.glob("__pycache__/_outer*.nbi"))


def test_every_blas_is_held_to_one_thread_and_let_go_again():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    for outside in (2, 1, 2):
        with threadpool_limits(outside, "blas"):
            before = counts()
            with one_blas_thread():
                assert counts() == {1}
            assert counts() == before
