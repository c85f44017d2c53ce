"""Where to measure next."""

import geopandas as gpd
import numpy as np
import oracles
import pandas as pd
import pytest
import shapely
from helpers import SOUTH, UTM, WEST, make_plots, quick, run
from matplotlib.image import imread

import geonngp as gn

FIELD = gpd.GeoSeries([shapely.box(WEST + 1000, SOUTH + 1000, WEST + 6000, SOUTH + 9000)], crs=UTM)


def test_each_plot_removes_what_dense_kriging_says_and_none_would_remove_more():
    table, places = oracles.simulate(30, 0), np.random.default_rng(1).random((150, 2))
    fit = quick("response ~ 1", table, crs="planar", neighbors=29, draws=500)
    found = fit.next_plots(5, candidates=pd.DataFrame(places, columns=["x", "y"]))
    both = np.vstack([table[["x", "y"]], places])
    prior = oracles.correlation(both, both, -np.log(0.05) / 0.5) + 1e4

    def doubt(new):
        seen = [*range(30), *(30 + k for k in new)]
        gain = np.linalg.solve(prior[np.ix_(seen, seen)] + 0.1 * np.eye(len(seen)), prior[seen, 30:])
        return (prior.diagonal()[30:] - (gain * prior[seen, 30:]).sum(axis=0)).mean()

    for k in range(5):
        earlier = list(found.index[:k])
        shares = np.array([doubt(earlier) - doubt([*earlier, each]) for each in range(150)]) / doubt([])
        assert found["share"].iloc[k] == pytest.approx(shares[found.index[k]], rel=0.02)
        assert shares[found.index[k]] > 0.98 * shares.max()


def test_plots_lie_in_the_mask_and_with_a_threshold_near_it(svc):
    plain, near = (svc.next_plots(12, mask=FIELD, threshold=each) for each in (None, 110))
    for found in (plain, near):
        assert found.within(FIELD[0]).all() and not found.geometry.duplicated().any()
        np.testing.assert_allclose(found["share"].cumsum(), found["cumulative"])
    assert (svc.predict(near)["median"] - 110).abs().mean() < 0.6 * (svc.predict(plain)["median"] - 110).abs().mean()


@pytest.mark.parametrize("suffix", ["gpx", "csv"])
def test_the_shell_writes_them_with_a_picture(svc, saved, tmp_path, capsys, suffix):
    make_plots(200, 5).to_file(tmp_path / "reachable.gpkg")
    flags = ["-n", 4, "--candidates", tmp_path / "reachable.gpkg", "--out", tmp_path / f"next.{suffix}"]
    assert not run(capsys, "next-plots", saved, *flags)[0]
    written = gn.read_points(tmp_path / f"next.{suffix}", crs=UTM if suffix == "csv" else None).to_crs(UTM)
    np.testing.assert_allclose(
        written.get_coordinates(), svc.next_plots(4, candidates=make_plots(200, 5)).get_coordinates(), atol=0.01
    )
    assert (imread(tmp_path / "next.png")[..., :3].min(axis=2) < 0.9).mean() > 0.2  # the two maps fill it


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mask": shapely.box(WEST, SOUTH, WEST + 20, SOUTH + 20)}, "room for 1 plots"),
        ({"mask": shapely.box(WEST - 9000, SOUTH, WEST - 2000, SOUTH + 5000)}, "room for 0 plots"),
        ({"threshold": 1e5, "candidates": make_plots(50, 1)}, "surely below"),
    ],
)
def test_no_room_and_no_doubt_are_refused(svc, arguments, message):
    with pytest.raises(gn.InputError, match=message):
        svc.next_plots(10, **arguments)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ 1", {"family": "poisson"}),
        ("log(amount) ~ 1", {"family": "hurdle"}),
        ("response ~ 1", {"along": "year"}),
        ("response ~ 1", {"time": "year"}),
        (["response ~ 1", "a ~ 1"], {}),
        ("kind ~ 1", {}),
    ],
)
def test_every_kind_of_fit_sends_the_next_plot_into_the_gap(formula, options):
    table = make_plots(150).assign(year=np.arange(150) % 2, count=lambda t: np.exp(1 + t["w"]).round())
    table = table.assign(
        response=table["w"], amount=np.exp(table["w"]) * (table["a"] > -0.5), kind=np.where(table["w"] > 0, "u", "v")
    )
    gap = shapely.Point(WEST + 5000, SOUTH + 5000).buffer(3000)
    fit = quick(formula, table[~table.within(gap)], priors=None, **options)
    assert fit.next_plots(3, candidates=make_plots(400, 1)).within(gap).any()
