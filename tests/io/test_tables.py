"""Tables as people save them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import UTM, quick

import geonngp as gn
from geonngp.io.tables._cells import as_numbers

CLEAN = "lon,lat,höhe,site\n15.25,45.5,1234.5,Ås\n15.75,45.125,-7,b\n"
DIALECTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "separator line": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "titles": ("Survey of 2020, north,,\nby the agency\n\n" + CLEAN.replace("\n", "\n,,,\n\n")).encode(),
    "padded": CLEAN.replace(",", " , ").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "trailing separator": CLEAN.replace("\n", ",\n").encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-7", "−7").encode(),
    "european thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234").encode(),
    "decomposed accents": CLEAN.replace("ö", "o\u0308").encode(),
}


def read(tmp_path, content, name="points.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return gn.read_points(tmp_path / name, **options)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_reads_as_the_clean_file(tmp_path, dialect):
    points = read(tmp_path, DIALECTS[dialect])
    assert list(points.columns) == ["lon", "lat", "höhe", "site", "geometry"]
    assert points.get_coordinates().to_numpy().tolist() == [[15.25, 45.5], [15.75, 45.125]]
    assert (points["höhe"].tolist(), points["site"].tolist()) == ([1234.5, -7], ["Ås", "b"])


def test_one_summary_from_every_format_and_row_order(data, tmp_path):
    source = gpd.read_file(data / "mongon/plots.gpkg")
    summaries = []
    for k, name in enumerate(
        [
            "a.csv",
            "b.csv",
            "c.csv",
            "d.tsv",
            "e.csv",
            "f.xlsx",
            "g.shp",
            "h.gpkg",
            "i.geojson",
            "j.parquet",
            "k.geojson",
        ]
    ):
        points, path = source.sample(frac=1, random_state=k), tmp_path / name
        table = pd.DataFrame({"X": points.geometry.x, "Y": points.geometry.y, "spri": points["spri"]})
        dialects = [
            {},
            {"encoding": "utf-8-sig"},
            {"sep": ";", "decimal": ",", "encoding": "cp1252"},
            {"sep": "\t", "encoding": "utf-16"},
            {"quoting": 1},
        ]
        if k < 5:
            table.to_csv(path, index=False, **dialects[k])
        elif k == 5:
            table.to_excel(path, index=False, startrow=2)
        else:
            points.to_parquet(path) if k == 9 else points.to_file(path) if k < 9 else points.to_crs(4326).to_file(path)
        options = {"crs": 32717} if k < 6 else {}
        summaries.append(
            gn.fit(
                "spri ~ ndvi",
                path,
                rasters={"ndvi": data / "mongon/ndvi.tif"},
                auto=False,
                seed=1,
                draws=150,
                **options,
            ).summary()
        )
        pd.testing.assert_frame_equal(summaries[-1], summaries[0], check_exact=True)


@pytest.mark.parametrize(
    "header",
    [
        "LAT,Long",
        "latitude,longitude",
        "Y,X",
        "Northing,EASTING",
        "Latitude (deg),Longitude (deg)",
        "decimalLatitude,decimalLongitude",
    ],
)
def test_coordinates_are_found_in_any_case_and_order(tmp_path, header):
    assert read(tmp_path, f"{header}\n45,15\n", crs=4326).geometry[0] == shapely.Point(15, 45)


def test_spaces_in_a_header_are_not_taken_for_its_separator(tmp_path):
    assert read(tmp_path, "lon , lat , forest type\n1,2,pine\n")["forest type"][0] == "pine"


def test_wkt_and_named_columns(tmp_path):
    text = "WKT,a,b\nPOINT (1 2),3,4\n,5,6\n"
    assert read(tmp_path, text, crs="planar").geometry.tolist() == [shapely.Point(1, 2), None]
    assert read(tmp_path, text, crs="planar", x="B", y="a").geometry.tolist() == [
        shapely.Point(4, 3),
        shapely.Point(6, 5),
    ]


def test_degrees_without_a_crs_are_wgs84_with_a_note(tmp_path):
    points = read(tmp_path, CLEAN)
    assert points.crs == 4326
    assert (
        "EPSG:4326"
        in gn.fit("z ~ 1", points.sample(9, replace=True, random_state=0).assign(z=range(9)), varying=[]).notes[0]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n", "crs='planar'"),
        ("a,b\n1,2\n", "x= and y="),
        ("", "is empty"),
        ("lon,lat\n", "no rows"),
        ("lon,lat,z\n1,2,3\n1,5,2,5,3\n", "Line 3 .* decimal commas"),
        ('lon,lat,z\n1,2,"a\n3,4,b\n5,6,c\n', "Line 2 .* quote"),
        ("lon,longitude,lat\n1,2,3\n", "any of"),
        (b"lon,lat,z\n1,2,\x81\x8d\n", "not text in UTF-8"),
        ("wkt\nPOINT (1\n", "not WKT in row 1"),
        ("lon,lat\n15,45\n15°70',45\n", "row 2"),
    ],
)
def test_an_unreadable_table_names_the_cause(tmp_path, text, message):
    with pytest.raises(gn.InputError, match=message):
        read(tmp_path, text)


def test_a_shapefile_without_a_crs_asks_for_one(plots, tmp_path):
    plots.to_file(tmp_path / "p.shp")
    (tmp_path / "p.prj").unlink()
    with pytest.raises(gn.InputError, match="crs="):
        gn.read_points(tmp_path / "p.shp")
    assert gn.read_points(tmp_path / "p.shp", crs=UTM).geom_equals(plots).all()


def test_an_ambiguous_separator_is_asked_about_and_not_guessed(tmp_path):
    text = "x;y;z\n1;2;1,234\n3;4;5,678\n"
    with pytest.raises(gn.InputError, match="'1,234' in row 1 .* decimal="):
        as_numbers(read(tmp_path, text, crs="planar")["z"])
    assert read(tmp_path, text, crs="planar", decimal=",")["z"].tolist() == [1.234, 5.678]
    assert read(tmp_path, text, crs="planar", decimal=".")["z"].tolist() == [1234, 5678]
    with pytest.raises(gn.InputError, match="decimal="):
        as_numbers(read(tmp_path, "x;y;z\n1,5;2;1.234\n3;4;999\n", crs="planar")["z"])


def test_numbers_as_text_and_words_for_missing(plots):
    text = plots.assign(a=plots["a"].astype(str).astype(object))
    text.loc[:3, "a"] = ["NA", "n/a", "", " "]
    assert quick("response ~ a", text).posterior.equals(quick("response ~ a", plots[4:]).posterior)
    text.loc[17, "a"] = "lost"
    with pytest.raises(gn.InputError, match=r"row 18 \(index 17\) has 'lost'"):
        quick("response ~ a", text)


def test_missing_values_are_dropped_by_cause_and_kept_in_predictions(plots, tmp_path):
    plots.loc[[0, 1], "response"], plots.loc[2, "a"], plots.loc[3, "geometry"], plots.loc[4, "a"] = (
        np.nan,
        np.inf,
        None,
        np.nan,
    )
    counts = "5 of 120 rows were dropped: 1 with no location, 2 with no finite response, 2 with no finite a"
    fit = quick("response ~ a", plots)
    assert np.flatnonzero(fit.predict(plots)["median"].isna()).tolist() == [2, 3, 4]
    fit.save(tmp_path / "fit.nc")
    assert counts in str(gn.load(tmp_path / "fit.nc"))


@pytest.mark.parametrize(
    ("column", "written"),
    [
        ("soil pH", "`soil pH`"),
        ("a.b", "a.b"),
        ("höhe", "HÖHE"),
        ("def", "def"),
        ("log", "log"),
        ("C", "C"),
        ("2020", "`2020`"),
    ],
)
def test_odd_names_work(plots, column, written):
    summary = quick(f"response ~ {written}", plots.rename(columns={"a": column})).summary()
    assert summary.loc[written.strip("`"), "mean"] == quick("response ~ a", plots).summary().loc["a", "mean"]


def test_an_unknown_name_offers_the_nearest(plots):
    with pytest.raises(gn.InputError, match="Did you mean 'biomass'"):
        quick("biomas ~ a", plots)
    with pytest.raises(gn.InputError, match="'ab', 'AB'"):
        quick("response ~ Ab", plots.assign(ab=1, AB=2))


def test_the_only_point_layer_is_used(plots, tmp_path):
    path = tmp_path / "survey.gpkg"
    plots.buffer(5).to_file(path, layer="stands")
    plots[:7].to_file(path, layer="plots")
    assert len(gn.read_points(path)) == 7
    plots[:9].to_file(path, layer="more")
    with pytest.raises(gn.InputError, match="'plots', 'more'"):
        gn.read_points(path)
    assert len(gn.read_points(path, layer="more")) == 9


def test_other_geometries():
    shapes = [shapely.Point(1, 2, 3), shapely.MultiPoint([(4, 5)]), shapely.box(0, 0, 2, 4), shapely.Point()]
    points = gn.read_points(gpd.GeoSeries(shapes), crs="planar")
    assert points.get_coordinates().to_numpy().tolist() == [[1, 2], [4, 5], [1, 2]]
    assert points.attrs["notes"] == ["1 polygons are represented by their centroids."]
    with pytest.raises(gn.InputError, match="LineString in row 5"):
        gn.read_points(gpd.GeoSeries([*shapes, shapely.LineString([(0, 0), (1, 1)])]), crs="planar")


def test_row_order_and_index_do_not_matter(plots):
    plots = pd.concat([plots, plots[:10].assign(response=1.0)])
    shuffled, fit = plots.sample(frac=1, random_state=0), quick("response ~ scale(a)", plots)
    assert quick("response ~ scale(a)", shuffled).posterior.equals(fit.posterior)
    found = fit.predict(shuffled)
    assert found.index.equals(shuffled.index)
    np.testing.assert_array_equal(found["median"], fit.predict(plots[:120])["median"][shuffled.index])
