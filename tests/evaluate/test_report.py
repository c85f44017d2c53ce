import html
import json
import os
import re
import shutil
import subprocess

import geopandas as gpd
import numpy as np
import pytest
import shapely
from helpers import UTM, make_plots, quick

import geonngp as gn
from geonngp.evaluate.report._viewer import SCRIPT, STYLE, viewer
from geonngp.io._regions import rough_hull_of


def in_chromium(page):
    """The page once its script has run."""
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking".split()
    flags += ["--disable-component-update", "--disable-sync", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = ["chromium", *flags, f"--user-data-dir={page.parent / 'profile'}", "--dump-dom", page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


def text_of(path):
    return html.unescape(re.sub(r"<[^>]*>", "", path.read_text()))


def test_the_verdict_comes_first_and_the_page_needs_nothing_else(svc, tmp_path):
    page = svc.report(tmp_path / "report.html")
    text = text_of(page)
    order = [
        "Did the chains converge? Yes.",
        "Are the intervals honest? Yes.",
        "Is the map better than plain regression? Yes.",
        "Is the map within what was tested?",
        "Which effects vary in space? These do: the level",
        "What was dropped or assumed?",
        "Maps",
    ]
    assert sorted(order, key=text.index) == order
    assert re.findall(r'(?:src|href)="(.{10})', page.read_text()) == ["data:image"] * 7


def test_narrow_intervals_and_a_varying_slope_are_reported(tmp_path):
    plots = make_plots(300)
    plots["response"] += plots["a"] * 2 * np.sin((plots.geometry.x - 500_000) / 2000)
    narrow = quick("response ~ a", plots, draws=100)  # its known nugget is far too small
    assert "No: they are too narrow." in text_of(narrow.report(tmp_path / "a.html"))
    text = text_of(quick("response ~ a", plots, varying=["Intercept", "a"], draws=100).report(tmp_path / "b.html"))
    assert "vary in space? These do: the level, a." in text
    assert "There is no raster of 'a'" in text and "coef_a_median" in (tmp_path / "b.html").read_text()


def test_plots_show_the_fits_own_numbers(svc, plots):
    traces = {axes.get_title(): axes for axes in svc.plot_traces().axes}
    np.testing.assert_array_equal(traces["tau2"].lines[1].get_ydata(), svc.posterior["tau2"][1])
    assert "range[ndvi]" in [axes.get_title() for axes in svc.plot_priors().axes]
    np.testing.assert_allclose(svc.plot_observed(plots).axes[0].collections[0].get_offsets()[:, 1], plots["biomass"])
    assert svc.plot_coverage(plots).axes[0].lines[0].get_ydata()[38] == pytest.approx(
        svc.score(plots)["coverage"], abs=0.01
    )
    np.testing.assert_allclose(svc.plot_residuals(plots).axes[0].collections[0].get_offsets(), plots.get_coordinates())
    np.testing.assert_array_equal(svc.plot_variogram().axes[0].lines[1].get_ydata(), svc.variogram()["semivariance"])
    mesh = svc.plot_layers(["sd"], resolution=1000).axes[0].collections[0]
    np.testing.assert_array_equal(mesh.get_array(), svc.predict_raster(resolution=1000)["sd"])


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_a_column_named_script_stays_text_in_a_browser(plots, tmp_path):
    name = "<script>document.title='ran'</script>$^$"
    plots.loc[0, "a"] = np.nan
    fit = quick(f"response ~ `{name}`", plots.rename(columns={"a": name}), varying=["Intercept", name])
    dom = in_chromium(fit.report(tmp_path / "r.html"))
    assert "<option>coef_&lt;script&gt;" in dom and "<title>ran" not in dom
    for page in (dom.replace(f"<script>{SCRIPT}</script>", ""), fit._repr_html_()):
        assert "<script" not in page
        assert page.count("&lt;script&gt;document.title=") >= 4


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_a_reader_can_switch_layers_zoom_and_read_a_pixel(svc, tmp_path):
    maps = svc.predict_raster(
        layers=["median", "coef_ndvi_median"], resolution=1000, bounds=(500_000, 5_000_000, 509_000, 5_009_000)
    )
    reader = """
    part("layer").selectedIndex = 1; part("layer").dispatchEvent(new Event("change")); part("in").click();
    const box = canvas.getBoundingClientRect(), shift = 2 * box.height / 9;
    const place = {clientX: box.left + box.width / 2 + shift, clientY: box.top + box.height / 2};
    canvas.dispatchEvent(new PointerEvent("pointermove", place));
    """
    (page := tmp_path / "map.html").write_text(
        f"<meta charset=utf-8><style>{STYLE}</style>{viewer(svc._predictor, maps)}<script>{reader}</script>"
    )
    dom = in_chromium(page)
    value = re.search(r"coef_ndvi_median: (\S+) at x 505,500, y 5,004,500", dom)[1]
    assert float(value) == pytest.approx(float(maps["coef_ndvi_median"][4, 5]), rel=0.006)
    assert '"legend">median, sqrt(biomass) per unit of ndvi' in dom


def test_maps_have_plots_a_scale_bar_units_and_no_intercept_centred_on_zero(svc):
    figure = svc.plot_layers(["coef_Intercept_median", "coef_ndvi_median"], resolution=500)
    level, slope = (axes.collections[0] for axes in figure.axes[:2])
    assert level.cmap.name == "viridis" and slope.norm.vmin == -slope.norm.vmax
    assert len(figure.axes[0].collections[1].get_offsets()) == 120
    assert figure.axes[0].artists[0].txt_label.get_text() == "2 km"
    assert "sqrt(biomass)" in level.colorbar.ax.get_ylabel()


def test_a_report_holds_no_plot_unless_it_is_asked_to(plots, tmp_path):
    plots = plots.set_axis([f"Village {k}" for k in range(120)])
    plots.loc["Village 7", "response"] = 4321.5
    with pytest.warns(gn.DataWarning, match="Village 7"):
        fit = quick("response ~ 1", plots)
    pages = [fit.report(tmp_path / f"{shown}.html", plots=shown).read_text() for shown in (False, True)]
    hidden, shown = (json.loads(html.unescape(re.search('data-map="([^"]*)"', page)[1])) for page in pages)
    assert [("Village 7" in page, "4321.5" in page) for page in pages] == [(False, False), (True, True)]
    assert (hidden["plots"], len(shown["plots"])) == ([], 120)
    assert {each["name"] for each in shown["layers"]} - {each["name"] for each in hidden["layers"]} == {
        "distance",
        "novelty",
    }
    corners = shapely.get_coordinates(rough_hull_of(plots.get_coordinates().to_numpy(), fit._data.projection).shape)
    assert not (corners % 100).any()


def test_a_report_for_a_client_has_what_was_asked_for(svc, tmp_path):
    shapes = [shapely.box(500_000, 5_000_000, 505_000, 5_010_000), make_plots().geometry[0].buffer(5)]
    areas, asked = (
        gpd.GeoDataFrame({"name": ["<i>West</i>", "Yard"]}, geometry=shapes, crs=UTM),
        {"level": 0.9, "area_unit": "ha"},
    )
    page = svc.report(tmp_path / "r.html", title="Oak & <ash>", units="t/<ha>", exceed=[100], areas=areas, **asked)
    text, source, right = text_of(page), page.read_text(), svc.area_summary(areas, **asked).iloc[0]
    assert "<h1>Oak &amp; &lt;ash&gt;</h1>" in source and "<i>" not in source and "<ha>" not in source
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in source.split("<tr>")]
    rows = {html.unescape(row[0]): row[1:] for row in rows if row}
    assert rows["<i>West</i>"][:3] == [
        "5,000",
        f"{right['mean']:.3g}",
        f"{right['mean_lower']:.3g} to {right['mean_upper']:.3g}",
    ]
    assert rows["Yard"][-2:] == ["1", "–"] and "90% interval" in text and "95% of new" not in text
    data = json.loads(html.unescape(re.search('data-map="([^"]*)"', source)[1]))
    assert (
        "prob_above_100" in [each["name"] for each in data["layers"]]
        and data["layers"][0]["legend"] == "median, in t/<ha>"
    )
    assert data["shape"][0] * data["pixel"] == pytest.approx(11_000, rel=0.01)  # the raster's side
    whole = svc.validate(shapely.box(499_500, 4_999_500, 510_500, 5_010_500)).loc["whole map"]
    assert list(map(float, rows["RMSE (t/<ha>)"][:2])) == pytest.approx(
        [whole["rmse"], whole["regression_rmse"]], rel=0.02
    )
    assert float(rows["R²"][0]) == pytest.approx(1 - whole["rmse"] ** 2 / make_plots()["biomass"].var(), abs=0.1)
