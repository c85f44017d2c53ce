"""Hostile text, fuzzed input, limits and odd surroundings."""

import contextlib
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import child, make_plots, quick
from hypothesis import example, given, settings
from hypothesis import strategies as st

import geonngp as gn
from geonngp.io.tables._cells import as_numbers
from geonngp.model.formula._expression import DomainError
from geonngp.model.formula._formula import Formula

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.DataWarning")
ROUNDS = int(os.environ.get("GEONNGP_FUZZ", "1"))  # a multiple of the usual number of examples


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').system('touch ran')",
        "I(open('ran', 'w'))",
        "I(a.to_csv('ran'))",
        "I((a).to_csv('ran'))",
        "{open('ran', 'w')}",
        "I([open('ran', 'w') for a in a])",
        "I((lambda: 1)())",
        "bs(a, df=open('ran', 'w'))",
        "I(a == f'{open(1)}')",
        "`a`) + I(open('ran','w')",
        "I(a * 9**9**9**9)",
        "I('a' * 99999999999)",
        "poly(a, 1000000000)",
        "(a + w + biomass)**99999",
        "*".join(f"I(a + {k})" for k in range(40)),
        "I(" + "-" * 3000 + "a)",
        "(" * 1000 + "a" + ")" * 1000,
    ],
    ids=range(17),
)
def test_a_formula_runs_no_code_and_cannot_run_for_ever(plots, tmp_path, monkeypatch, term):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(gn.InputError):
        quick(f"response ~ {term}", plots)
    assert not list(tmp_path.iterdir())


def test_a_terms_name_cannot_steer_a_file_out_of_its_folder(plots, tmp_path):
    fit = quick("response ~ `../../x`", plots.rename(columns={"a": "../../x"}), varying=["../../x"])
    (path,) = fit.write_maps(tmp_path / "a" / "b" / "maps", layers=["coef_../../x_median"], resolution=2000).values()
    assert {found.parent for found in tmp_path.rglob("*.*")} == {path.parent} == {tmp_path / "a" / "b" / "maps"}


WORDS = [
    *[
        "a",
        "a",
        "w",
        "c",
        "s",
        "0",
        "1",
        "2",
        "1e400",
        "+",
        "+",
        "+",
        "-",
        "*",
        "/",
        ":",
        "^",
        "**",
        "(",
        ")",
        "(",
        ")",
        ",",
        "=",
        "==",
        "<",
        "[",
        "]",
        "~",
        ".",
        "`",
        "'",
    ],
    "I(",
    "log(",
    "C(",
    "scale(",
    "bs(",
    "cr(",
    "cc(",
    "poly(",
    "minimum(",
    "df=",
    "knots=",
    "'x'",
    "True",
]


@settings(max_examples=500 * ROUNDS)
@given(
    st.lists(st.sampled_from(WORDS), max_size=9), st.sampled_from(["a ~ {}", "{} ~ a", "a ~ I({})", "a ~ bs(w, {})"])
)
def test_fuzzed_formulas_end_in_a_design_or_a_message(words, frame):
    values = {name: np.random.default_rng(0).random(30) + k for k, name in enumerate("aw")} | {
        "c": np.arange(30.0) % 3,
        "s": np.array(["x", "y"] * 15, object),
    }
    with contextlib.suppress(gn.InputError, DomainError):
        formula = Formula(frame.format(" ".join(words)))
        formula.bind(lambda name: name if name in values else "a")
        assert formula.evaluate(values, 30).shape == (30,)
        design = formula.learn(values, 30)
        np.testing.assert_allclose(formula.design(values, 30), design, atol=1e-9)


PIECES = [
    b"lon",
    b"lat",
    b"x",
    b"y",
    b"wkt",
    b"geometry",
    b"POINT (1 2)",
    b",",
    b",",
    b";",
    b"\t",
    b" ",
    b"\n",
    b"\n",
    b"\r",
    b'"',
    b"1",
    b"2.5",
    b"1,234",
    b"-",
    b"1e999",
    b"NA",
    b"\xff",
    b"\x00",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
]


@settings(max_examples=250 * ROUNDS)
@given(
    st.sampled_from([b"", b"lon,lat,z\n", b"x;y\n1;2\n", b"wkt\n"]),
    st.lists(st.sampled_from(PIECES), max_size=25),
    st.sampled_from([".csv"] * 8 + [".xlsx", ".gpkg", ".parquet"]),
)
@example(b"x;y\n1;2\n", [b'"', b"\r"], ".csv")
def test_fuzzed_tables_end_in_points_or_a_message(tmp_path_factory, start, pieces, suffix):
    path = tmp_path_factory.getbasetemp() / f"fuzzed{suffix}"
    path.write_bytes(start + b"".join(pieces))
    with contextlib.suppress(gn.InputError):
        points = gn.read_points(path, crs=4326)
        assert not (points.geometry.y.abs() > 90).any()
        for name in points.columns.drop("geometry"):
            assert len(as_numbers(points[name])) == len(points)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path, plots = tmp_path_factory.mktemp("small") / "fit.nc", make_plots(20).assign(soil=["a", "b"] * 10)
    quick("sqrt(biomass) ~ scale(a) + soil", plots, draws=8, rasters={}).save(path)
    return path, plots[:3]


def places_in(value, path=()):
    yield path
    for key, item in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield from places_in(item, (*path, key))


@settings(max_examples=120 * ROUNDS)
@given(st.data())
def test_fuzzed_fits_end_in_predictions_or_a_message(small, data):
    path = Path(shutil.copy(small[0], small[0].with_name("fuzzed.nc")))
    if data.draw(st.integers(0, 3)):
        with h5py.File(path, "r+") as file:
            header = holder = json.loads(file.attrs["model"])
            *steps, last = data.draw(st.sampled_from(list(places_in(header))[1:]))
            for step in steps:
                holder = holder[step]
            holder[last] = data.draw(st.sampled_from([None, -1, 0, 7, 1e300, "", "a", [], [[]], {}, True]))
            file.attrs["model"] = json.dumps(header)
    else:
        content = bytearray(path.read_bytes())
        content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
        path.write_bytes(content[: data.draw(st.sampled_from([len(content), len(content) // 3]))])
    with contextlib.suppress(gn.InputError):
        fit = gn.load(path)
        assert "Formula" in str(fit)
        assert len(fit.predict(small[1])) == 3


@pytest.mark.slow
def test_past_each_limit_the_refusal_comes_before_the_work(saved, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    script = f"""
import numpy as np, pandas as pd, geonngp as gn
rng = np.random.default_rng(0)
table = pd.DataFrame(rng.random((320_000, 13)), columns=["x", "y", "z", *"abcdefghij"])
table["name"] = "plot" + table.index.astype(str)
fit = lambda formula="z ~ 1", **options: gn.fit(formula, table, crs="planar", auto=False, **options)
for attempt in [
    lambda: fit(neighbors=200), lambda: fit(neighbors=201), lambda: fit(draws=10**7), lambda: fit(sampler="collapsed"),
    lambda: fit(neighbor_rule="stein"), lambda: fit("z ~ name"), lambda: fit("z ~ " + "*".join("abcdefghij")),
    lambda: fit("z ~ " + "+".join("abcdefghi"), varying=list("abcdefghi")), lambda: fit(time="a"),
    lambda: fit(reference=gn.ReferenceGrid(10**7)), lambda: gn.read_points({str(tmp_path / "huge.csv")!r}),
    lambda: gn.load({str(saved)!r}).predict_raster(resolution=0.5),
    lambda: gn.load({str(saved)!r}).predict_raster(resolution=0.01, chunks=99),
    lambda: gn.load({str(saved)!r}).sample(rng.random((9000, 2)) + [500_000, 5e6], 10**6),
]:
    try:
        attempt()
    except gn.InputError as error:
        print(error)
"""

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (90,) * 2)

    lines = subprocess.run(
        [sys.executable, "-c", script], preexec_fn=cap, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    memory = "GB of memory, and there is 6.0"
    expected = [
        memory,
        "1 to 200",
        memory,
        "300,000",
        "50,000",
        "320,000 classes",
        "over 200 columns",
        "limit is 8",
        "even grid",
        memory,
        memory,
        memory,
        "1e+10",
        memory,
    ]
    assert len(lines) == len(expected)
    assert [part for line, part in zip(lines, expected) if part not in line] == []


@pytest.mark.slow
def test_without_a_cache_folder_a_home_or_standard_output(tmp_path):
    """Files in place of the cache folders make them unwritable, even for root."""
    copy = Path(
        shutil.copytree(Path(gn.__file__).parent, tmp_path / "geonngp", ignore=shutil.ignore_patterns("__pycache__"))
    )
    for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    make_plots(30).to_file(tmp_path / "p.gpkg")
    script = """
import sys; sys.stdout = sys.stderr = None
import geonngp as gn
assert gn.__file__.startswith(sys.argv[1])
gn.fit("response ~ 1", "p.gpkg", sampler="conjugate", progress=True).write_maps("maps", resolution=3000, progress=True)
"""
    environment = {"HOME": str(tmp_path / "p.gpkg" / "home"), "PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "maps/median.tif").stat().st_size > 0
    assert not list(tmp_path.rglob("*.nbi"))


def test_an_interrupted_fit_leaves_no_file(tmp_path):
    pd.DataFrame(np.random.default_rng(0).random((3000, 3)), columns=list("xyz")).to_csv(tmp_path / "p.csv")
    arguments = [
        "-m",
        "geonngp",
        "fit",
        "p.csv",
        "--formula",
        "z~1",
        "--crs",
        "planar",
        "--draws",
        "500000",
        "--out",
        "f.nc",
        "--progress",
    ]  # an hour of work
    with child([sys.executable, *arguments], tmp_path) as process:
        next(line for line in process.stderr if line.startswith("sampling"))
        process.send_signal(2)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert (process.returncode, os.listdir(tmp_path)) == (130, ["p.csv"])
