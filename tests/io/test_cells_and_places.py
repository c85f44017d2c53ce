"""What cells mean, where rows lie, and the files that points come in and go out as."""

import bz2
import gzip
import json
import zipfile

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
import xlwt
from helpers import SOUTH, UTM, WEST, quick, run
from pyproj import CRS

import geonngp as gn
from geonngp._errors import Notes
from geonngp.io._projection import choose_projection
from geonngp.io.tables._cells import as_numbers, holds_classes
from geonngp.model.data._periods import find_periods

TEXT = "lon,lat,z\n15.25,45.5,1.234\n15.75,45.125,7\n"


def read(tmp_path, text, name="points.csv", **options):
    (tmp_path / name).write_text(text)
    return gn.read_points(tmp_path / name, **options)


def places(points):
    return points.get_coordinates().to_numpy()


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["45%", "5 %", "0"], [45, 5, 0]),
        (["12,5 m", "3 m", ""], [12.5, 3, np.nan]),
        (["-3°C", "21.5 °C"], [-3, 21.5]),
        (["$1,200.50", "$3"], [1200.5, 3]),
        (["1.5 stems", "3 stems"], [1.5, 3]),
    ],
)
def test_numbers_with_a_shared_unit_are_numbers(cells, numbers):
    assert not holds_classes(pd.Series(cells))
    np.testing.assert_array_equal(as_numbers(pd.Series(cells)), numbers)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["<0.5", "< 0.5", "<0.5", "1.2"], "detection limit"),
        (["BDL", "bdl", "<LOD", "1.2"], "detection limit"),
        ([">100", ">100", "≥ 100", "7"], "detection limit"),
        (["12 m", "30 cm", "4 m"], "one unit"),
        (["45%", "0.3", "50%"], "one unit"),
    ],
)
def test_cells_that_are_nearly_numbers_are_refused_and_never_classes(cells, message):
    assert not holds_classes(pd.Series(cells))
    with pytest.raises(gn.InputError, match=message):
        as_numbers(pd.Series(cells))


@pytest.mark.parametrize(
    "cells", [["<5", "5-10", ">10"], ["<5", ">=5"], ["1 pine", "2 oak"], ["1a", "2b", "3"], ["ND", "SD", "MT"]]
)
def test_real_classes_stay_classes(cells):
    assert holds_classes(pd.Series(cells))


def test_a_percentage_is_one_slope(plots, tmp_path):
    table = plots.get_coordinates().assign(response=plots["response"], cover=(10 * plots["a"]).round().astype(int))
    table.assign(cover=table["cover"].astype(str) + "%").to_csv(tmp_path / "p.csv", index=False)
    assert quick("response ~ cover", tmp_path / "p.csv", crs=UTM).posterior.equals(
        quick("response ~ cover", table, crs=UTM).posterior
    )


@pytest.mark.parametrize("units", ["deg,deg,Mg/ha", ",,(t ha-1)", "°E,°N,1", "degrees_east,degrees_north,%\n,,Avg"])
def test_a_row_of_units_is_skipped_and_said(tmp_path, units):
    points = read(tmp_path, TEXT.replace("\n", f"\n{units}\n", 1))
    assert (points["z"].tolist(), "units" in points.attrs["notes"][0]) == ([1.234, 7], True)
    assert len(read(tmp_path, TEXT.replace("1.234", "lost"))) == 2


@pytest.mark.parametrize("notes", [['"Old mill', "wood"], ['"Old mill', '5" from wall'], ['"a', 'b"'], ['x"', '"']])
@pytest.mark.parametrize("last", [False, True])
def test_stray_quotes_in_tab_separated_text_lose_no_row(tmp_path, notes, last):
    table = pd.DataFrame({"place": ["field", *notes, "road"], "lat": [45.0, 45.1, 45.2, 45.3], "lon": 15})
    table = table[["lat", "lon", "place"]] if last else table
    points = read(tmp_path, "".join("\t".join(map(str, row)) + "\n" for row in [table.columns, *table.to_numpy()]))
    assert points[["lat", "place"]].equals(
        table[["lat", "place"]].astype(points["place"].dtype, errors="ignore").assign(lat=table["lat"])
    )


def test_a_row_of_means_and_a_foreign_code_page_are_said(tmp_path):
    points = read(tmp_path, "plot,lon,lat\na,1,2\nb,3,4\nMean,2,3\n")
    assert (len(points), "'Mean', was skipped" in points.attrs["notes"][0]) == (2, True)
    (tmp_path / "a.csv").write_text("lon,lat,soil\n1,2,глина\n", "cp1251")
    assert "encoding=" in gn.read_points(tmp_path / "a.csv").attrs["notes"][0]
    assert gn.read_points(tmp_path / "a.csv", encoding="CP1251")["soil"][0] == "глина"


def test_quoted_line_breaks_still_work_and_two_stray_quotes_between_commas_are_refused(tmp_path):
    assert read(tmp_path, 'lon\tlat\tnote\n1\t2\t"two\nlines"\n3\t4\tc\n')["note"].tolist() == ["two\nlines", "c"]
    with pytest.raises(gn.InputError, match="Line 2 .* quote"):
        read(tmp_path, 'id,note,lon,lat\n1,"old,1,2\n2,5" off,3,4\n')


@pytest.mark.parametrize("decimal", [None, ","])
def test_numeric_cells_of_a_sheet_stay_whatever_the_decimal_mark(tmp_path, decimal):
    rows = [["lon", "lat", "ndvi", "ph"], [15.125, 45.25, 1.234, "4,5"], [16, 45.25, 2.234, 6.125]]
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("plots")
    for r, row in enumerate(rows):
        new.active.append(row)
        for c, cell in enumerate(row):
            sheet.write(r, c, cell)
    new.save(tmp_path / "a.xlsx")
    old.save(tmp_path / "a.xls")
    for data in (tmp_path / "a.xlsx", tmp_path / "a.xls", pd.DataFrame(rows[1:], columns=rows[0])):
        points = gn.read_points(data, decimal=decimal)
        assert [as_numbers(points[name]).tolist() for name in ("lon", "ndvi", "ph")] == [
            [15.125, 16],
            [1.234, 2.234],
            [4.5, 6.125],
        ]


def test_compressed_tables_and_text_that_is_called_xls(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(TEXT.encode()))
    (tmp_path / "a.txt.bz2").write_bytes(bz2.compress(TEXT.encode()))
    (tmp_path / "a.xls").write_text(TEXT.replace(",", "\t"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("survey/plots.csv", TEXT)
    for path in tmp_path.iterdir():
        assert gn.read_points(path)["z"].tolist() == [1.234, 7]
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(TEXT.encode())[:-12])
    with pytest.raises(gn.InputError, match="cannot be unpacked"):
        gn.read_points(tmp_path / "b.csv.gz")


@pytest.mark.parametrize(
    "row",
    [
        "15°4'30\"W;45°10'30\"S",
        "W 15° 04′ 30″;S 45° 10′ 30″",
        "-15:04:30;-45:10:30",
        "-15 04 30;-45 10 30",
        "15d4m30sW;45d10m30sS",
        "15°4,5' W;45°10,5' S",
        "15.075W;-45.175°",
    ],
)
def test_degrees_minutes_and_seconds(tmp_path, row):
    np.testing.assert_allclose(
        places(read(tmp_path, f"lon;lat\n{row}\n;\n15.5;45\n")), [[-15.075, -45.175], [15.5, 45]]
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [("45°N,15°E", "other axis"), ("-15°E,45", "disagree"), ("here,45", "Correct or empty that cell\\.")],
)
def test_a_bad_coordinate_gets_advice_that_can_work(tmp_path, row, message):
    with pytest.raises(gn.InputError, match=message):
        read(tmp_path, f"lon,lat\n1,2\n{row}\n")


def test_a_column_of_hemispheres_gives_the_sign(tmp_path):
    assert places(read(tmp_path, "lat,lat_dir,lon,EW,aspect\n5,S,70,W,N\n2,N,71,W,S\n")).tolist() == [
        [-70, -5],
        [-71, 2],
    ]


@pytest.mark.parametrize(
    ("name", "labels"), [("zone", [10, 11]), ("UTM Zone", ["10U", "11 U"]), ("epsg", [32610, 32611])]
)
def test_a_column_of_zones_is_used(name, labels):
    true = gpd.GeoSeries.from_xy([-120.4, -119.6], [50, 50.5], crs=4326)
    own = np.vstack([places(true[:1].to_crs(32610)), places(true[1:].to_crs(32611))])
    table = pd.DataFrame({"easting": own[:, 0], "northing": own[:, 1], name: labels})
    points = gn.read_points(table, crs=32610)
    np.testing.assert_allclose(places(points), places(true.to_crs(32610)), atol=1e-3)
    assert "1 points in other zones" in points.attrs["notes"][0]
    if name != "epsg":
        converted = table.assign(easting=places(points)[:, 0], northing=places(points)[:, 1])
        np.testing.assert_array_equal(places(gn.read_points(converted, crs=32610)), places(points))
        with pytest.raises(gn.InputError, match="other UTM zones"):
            gn.read_points(gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*own.T), crs=32610))


def test_zones_of_management_move_nothing(plots, recwarn):
    table = plots.get_coordinates().assign(zone=np.arange(120) % 4 + 1)
    assert (places(gn.read_points(table, crs=UTM)) == places(plots)).all()
    assert not recwarn.list


def test_gpx_and_geojson_in_metres(tmp_path):
    points = '<wpt lat="45.5" lon="15"/><trk><trkseg><trkpt lat="1" lon="2"/></trkseg></trk>'
    assert places(read(tmp_path, f'<?xml version="1.0"?><gpx version="1.1">{points}</gpx>', "a.gpx")).tolist() == [
        [15, 45.5]
    ]
    text = json.dumps(
        {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": [WEST, SOUTH]}}
    )
    assert read(tmp_path, text, "a.geojson", crs=UTM).crs == UTM
    with pytest.raises(gn.InputError, match="crs="):
        read(tmp_path, text, "a.geojson")


@pytest.mark.parametrize(
    "form", ["%d-%b-%Y", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%B %d, %Y", "%Y/%m/%d", "%d-%b-%y", "%d.%m.%Y"]
)
def test_dates_as_people_write_them(form):
    assert find_periods(pd.Series(pd.date_range("2015-01-13", periods=3).strftime(form))).labels() == [
        "2015-01-13",
        "2015-01-14",
        "2015-01-15",
    ]


@pytest.mark.parametrize("code", [3035, 2193, 31467, 3006])
def test_a_crs_equals_its_esri_spelling(code):
    middle = shapely.box(*CRS(code).area_of_use.bounds).centroid
    esri = gpd.GeoSeries([middle], crs=4326).to_crs(code).set_crs(CRS(code).to_wkt("WKT1_ESRI"), allow_override=True)
    assert gn.read_points(esri, crs=code).crs == code
    with pytest.raises(gn.InputError, match="carry the CRS"):
        gn.read_points(esri, crs=UTM)


def test_jumps_between_datum_shifts_are_no_distortion():
    for seed in range(4):
        degrees, notes = np.random.default_rng(seed).uniform((7.5, 48), (10.5, 54), (2000, 2)), Notes()
        points = places(gpd.GeoSeries.from_xy(*degrees.T, crs=4326).to_crs(31467))
        assert choose_projection(points, CRS(31467), None, notes).crs == 31467
        assert "at most 0.01%" in notes[0]


@pytest.mark.parametrize("kind", [shapely.MultiPolygon, shapely.GeometryCollection])
def test_ground_under_two_parts_counts_once(svc, kind):
    parts = kind([shapely.box(WEST + k, SOUTH + k, WEST + k + 4000, SOUTH + k + 4000) for k in (0, 2000)])
    assert svc.area_summary(parts, area_unit="ha", resolution=500)["area"][0] == pytest.approx(2800)
    assert svc.predict_raster(mask=parts, resolution=200, layers="median")["median"].count() == 700


def test_a_mask_without_a_crs_and_one_layer_among_several(svc, tmp_path):
    box, path = shapely.box(WEST, SOUTH, WEST + 2000, SOUTH + 1000), tmp_path / "a.gpkg"
    undefined = (
        'ENGCRS["Undefined Cartesian SRS",EDATUM[""],CS[Cartesian,2],AXIS["x",east],AXIS["y",north],LENGTHUNIT["m",1]]'
    )
    for layer in ("stands", "county"):
        gpd.GeoSeries([box], crs=undefined).to_file(path, layer=layer)
    with pytest.raises(gn.InputError, match="a.gpkg:stands"):
        svc.predict_raster(mask=path)
    assert svc.predict_raster(mask=f"{path}:county", resolution=500, layers="median")["median"].count() == 8


def test_vector_outputs_keep_order_and_meaning_wherever_they_go(saved, plots, tmp_path, capsys):
    folder = tmp_path / "Survey!"
    folder.mkdir()
    new = plots[:9].assign(id=range(9)).to_crs("+proj=aea +lat_1=40 +lat_2=50 +lon_0=15 +datum=WGS84")
    new.loc[2, "geometry"] = None
    new.to_parquet(folder / "new.parquet")
    said = {}
    for name in ("a!b.fgb", "a;b.geojson", "a!.shp", "final!v2.gpkg"):
        status, _, said[name] = run(capsys, "predict", saved, folder / "new.parquet", "--out", folder / name)
        back = gn.read_points(folder / name)
        assert (status, back["id"].tolist()) == (0, list(range(9)))
        np.testing.assert_allclose(places(back.to_crs(UTM)), places(new.to_crs(UTM)), atol=0.05)
    assert "coef_Intercept_sd is coef_Int_1" in said["a!.shp"]
    assert [path.name for path in tmp_path.iterdir()] == ["Survey!"]
