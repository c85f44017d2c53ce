"""The package as it is shipped, and the manual's code."""

import hashlib
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from helpers import run

import geonngp as gn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)


def test_the_manifest_describes_the_data(data):
    entries = {path.stem: tomllib.loads(path.read_text()) for path in (ROOT / "data_manifest").glob("*.toml")}
    assert set(entries) == {path.name for path in data.iterdir() if path.is_dir()}
    for name, entry in entries.items():
        assert entry["sha256"] == {
            path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in (data / name).iterdir()
        }


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in ("responses", "trends", "time", "tutorial"))
        )  # many whole fits
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_the_manuals_code_runs(page, data, tmp_path, monkeypatch, capsys):
    """Blocks marked python or sh run in turn, beside the mongon files and a link to the data. Others are not run."""
    monkeypatch.chdir(tmp_path)
    for path in [data, *(data / "mongon").iterdir()]:
        (tmp_path / ("data" if path == data else path.name)).symlink_to(path)
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else []:
            program, *arguments = shlex.split(line, comments=True)
            assert (program, run(capsys, *arguments)[0]) == ("geonngp", 0), line


def test_the_manual_names_everything_public_and_its_links_lead_somewhere():
    import inspect

    from geonngp.cli._main import command_line

    members = [name for kind in (gn.Fit, gn.NNGP) for name in vars(kind) if not name.startswith("_")]
    arguments = [
        name
        for each in (gn.fit, gn.Fit.write_maps, gn.Fit.predict_raster)
        for name in inspect.signature(each).parameters
    ]
    words = set(re.findall(r"[\w-]+", (ROOT / "docs/reference.md").read_text()))
    assert {*gn.__all__, *members, *arguments, *command_line.commands} - words == {"self"}
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_from_an_install_outside_the_checkout(source, data, tmp_path):
    def call(*command):
        return subprocess.run(list(map(str, command)), cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    call(sys.executable, "-m", "venv", "venv")
    if source == "wheel":
        call("venv/bin/pip", "wheel", "--no-deps", "-w", "dist", ROOT)
    call(
        "venv/bin/pip", "install", next((tmp_path / "dist").iterdir()) if source == "wheel" else f"git+{ROOT.as_uri()}"
    )
    folder, flags = (
        data / "fia_south",
        ["--formula", "sqrt(biomass) ~ ndvi", "--varying", "ndvi", "--seed", 1, "--out", "biomass.nc"],
    )
    assert "The chains converged" in call(
        "venv/bin/geonngp", "fit", folder / "train.csv", "--raster", f"ndvi={folder / 'ndvi_july.tif'}", *flags
    )
    assert len(call("venv/bin/geonngp", "map", "biomass.nc", "--out", "maps", "--resolution", 2000).split()) == 6
    assert re.search(r"coverage +0\.9[3-6]", call("venv/bin/geonngp", "score", "biomass.nc", folder / "test.csv"))
