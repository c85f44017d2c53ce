"""The package as it is shipped, and the manual's code."""

import doctest
import hashlib
import inspect
import re
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
from manual import BLOCK, MARK, PAGES, ROOT, public_functions, reference, run_page

import geonngp as gn
from geonngp._docstrings import own_parameters


def test_the_manifest_describes_the_data(data):
    entries = {path.stem: tomllib.loads(path.read_text()) for path in (ROOT / "data_manifest").glob("*.toml")}
    assert set(entries) == {path.name for path in data.iterdir() if path.is_dir()}
    for name, entry in entries.items():
        assert entry["sha256"] == {
            path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in (data / name).iterdir()
        }


def without_numbers(page):
    """The worst parameter, and what the data cannot tell, change with the draws too."""
    page = re.sub(r"^(The chains converged|Note: The (range|data)).*\n", "", page, flags=re.M)
    return re.sub(r"-?\d[\d,.]*(e[-+]\d+)?", "0", page).split()


QUICK = ("README", "large-maps", "maps", "qgis")  # the others have many whole fits


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem not in QUICK))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_the_manuals_code_runs_and_its_output_is_shown(page, data, tmp_path):
    """Digits depend on the machine, so the words and the layout are compared without them."""
    ran = run_page(page, data, tmp_path)
    assert without_numbers(ran) == without_numbers(page.read_text()), f"Run: python .ci/manual.py {page.stem}"


def test_every_public_function_describes_its_arguments_and_its_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, runner = {"gn": gn, "pd": pd}, doctest.DocTestRunner()
    for name, function in public_functions().items():
        assert set(inspect.signature(function).parameters) - {"self"} == set(own_parameters(function.__doc__)), name
        example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), names, name, None, None)
        assert example.examples and not runner.run(example, clear_globs=False).failed, name
        names = example.globs


def test_the_reference_is_that_of_the_docstrings_and_names_every_command():
    from geonngp.cli._main import command_line

    own, _, written = (ROOT / "docs/reference.md").read_text().partition(MARK)
    assert written == f"\n{reference()}", "Run: python .ci/manual.py reference"
    assert set(re.findall(r"^geonngp ([\w-]+)", own, re.M)) == set(command_line.commands)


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


@pytest.mark.slow
def test_the_demo_runs_with_every_dependency_at_its_lower_bound(tmp_path):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert all(">=" in each for each in needs)
    for command in (
        [sys.executable, "-m", "venv", "venv"],
        ["venv/bin/pip", "install", "--only-binary=:all:", *(each.replace(">=", "==") for each in needs)],
        ["venv/bin/pip", "install", "--no-deps", ROOT],
        ["venv/bin/geonngp", "demo"],
        ["venv/bin/geonngp", "totals", "geonngp-demo/fit.nc", "geonngp-demo/simulated_districts.gpkg", "--out=t.csv"],
        ["venv/bin/geonngp", "report", "geonngp-demo/fit.nc", "--out=report.html"],
    ):
        done = subprocess.run(list(map(str, command)), cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "Warning: " not in done.stderr, done.stderr
    assert pd.read_csv(tmp_path / "t.csv")["mean"].between(80, 140).all()
