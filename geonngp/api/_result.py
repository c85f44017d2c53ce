"""`Fit`: what users do with a fitted model. Each method hands over to the module that does the work."""

import html
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd
import xarray as xr
from pyproj import CRS

from geonngp._docstrings import documented
from geonngp._errors import InputError
from geonngp._files import PathLike, check_output, staged_file
from geonngp.api._arguments import arguments_of
from geonngp.evaluate._evaluation import Evaluation
from geonngp.evaluate._scores import confusion, scores_of
from geonngp.inference._posterior import Posterior
from geonngp.inference._predictor import PosteriorPredictor
from geonngp.inference._processes import Processes
from geonngp.inference._saved import POSTERIOR, restored_posterior
from geonngp.inference.diagnostics._convergence import surface_diagnostics
from geonngp.inference.diagnostics._description import summary_text
from geonngp.inference.diagnostics._goodness_of_fit import criteria
from geonngp.inference.diagnostics._variogram import variogram
from geonngp.inference.stack._predictor import StackedPredictor, process_of, restored_stacked
from geonngp.inference.stack._training import STACK
from geonngp.inference.steps._class_predictor import CLASSES, ClassPredictor, restored_classes
from geonngp.inference.steps._parts_predictor import COMPOSITION, PartsPredictor, restored_parts
from geonngp.io._outputs import check_points_output, write_points
from geonngp.predict._areas import AreaRequest, Areas
from geonngp.predict._inputs import read_new_points
from geonngp.predict._maps import Mapper
from geonngp.predict._next_plots import propose
from geonngp.predict._points import predict_points, sample_points
from geonngp.predict._predictor import Predictor
from geonngp.predict._query import choose_layers
from geonngp.predict._slices import choose_slices, usual_slice
from geonngp.predict._storage import Saved, load_predictor, save_predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rasters = Mapping[str, Any] | None
Names = Sequence[str] | None


class Fit:
    """A fitted model, from `fit` or `load`.

    The examples of its methods use the ``plots`` and the ``fit`` of `fit`'s own example.
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._data, self._evaluation = predictor, predictor.data, Evaluation(predictor)
        self._known_processes = _processes_of(predictor)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._predictor,)

    @property
    def _processes(self) -> Processes:
        if self._known_processes is None:
            raise InputError("This fit has no posterior, so it has no parameters to show.")
        return self._known_processes

    @property
    def _bayesian(self) -> PosteriorPredictor:
        return self._processes.first

    @property
    def _posterior(self) -> Posterior:
        return self._bayesian.posterior

    @property
    def crs(self) -> CRS | None:
        """The CRS in which distances are measured; None for planar data."""
        return self._data.projection.crs

    @property
    def seed(self) -> int:
        """Fitting again with this seed gives the same draws."""
        return self._data.seed

    @property
    def notes(self) -> list[str]:
        """What was dropped or assumed, and what the data cannot tell."""
        return list(self._data.notes)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, with at least 100 effective draws."""
        return self._processes.convergence[0]

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of the parameters over ``(chain, draw, ...)``, as ArviZ takes them."""
        return self._processes.posterior.copy(deep=True)

    @property
    def recipe(self) -> dict[str, Any]:
        """The arguments with which `fit` gives this model again, from the same data, rasters and seed.

        Any ``reference``, and any projection that you chose, must be given again too.
        """
        return arguments_of(self._predictor, self._posterior)

    @property
    def candidates(self) -> pd.DataFrame:
        """The processes that were tried, with the scores of each. It is empty for a model as written."""
        columns = ["step", "candidate", "formula", "family", "crps", "coverage", "chosen", "problem"]
        return pd.DataFrame(self._posterior.candidates, columns=columns).astype({"crps": float, "coverage": float})

    @documented
    def surface_diagnostics(self) -> pd.DataFrame:
        """Compute R-hat and the effective sample size of each surface, at 30 sites. They count toward ``converged``.

        Returns
        -------
        pandas.DataFrame
            surface, x, y, ess_bulk, ess_tail and r_hat.

        Examples
        --------
        >>> len(fit.surface_diagnostics())
        30
        """
        return self._processes.tables(lambda each: surface_diagnostics(each.posterior))

    @documented
    def summary(self) -> pd.DataFrame:
        """Tabulate a row per parameter, in the user's units, with its quantiles and diagnostics.

        Returns
        -------
        pandas.DataFrame
            mean, sd, q2.5, q50, q97.5, ess_bulk, ess_tail and r_hat.

        Examples
        --------
        >>> list(fit.summary().index[:3])
        ['Intercept', 'ndvi', 'tau2']
        """
        return self._processes.summary.copy()

    def _lines(self) -> list[str]:
        notes = [f"Note: {note}" for note in self._data.notes]
        return [
            f"Formula: {'; '.join(self._data.design.text)}",
            *self._processes.description(),
            *self._processes.mean_effect_lines(),
            *notes,
        ]

    def __repr__(self) -> str:
        table = summary_text(self._processes.summary, self._posterior, as_html=False)
        return "\n".join([*self._lines(), "", table, "", self._processes.convergence[1]])

    def _repr_html_(self) -> str:
        lines = map(html.escape, [*self._lines(), self._processes.convergence[1]])
        return f"<p>{'<br>'.join(lines)}</p>{summary_text(self._processes.summary, self._posterior, as_html=True)}"

    @documented
    def predict(
        self,
        points: Any,
        *,
        level: float = 0.95,
        scale: str = "response",
        target: str = "observation",
        layers: Names = None,
        exceed: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
        rasters: Rasters = None,
        neighbors: int | None = None,
        threads: int | None = None,
        **reading: Any,
    ) -> gpd.GeoDataFrame:
        """Predict the layers at each point. A row with a missing value gets NaN.

        Returns
        -------
        geopandas.GeoDataFrame
            A column for each layer, in the points' order and index. By default all but distance and novelty.

        Examples
        --------
        >>> list(fit.predict(plots, layers=["median"], quantiles=[0.9]))
        ['median', 'q90', 'geometry']
        """
        query = self._evaluation.query(
            choose_layers(self._predictor, layers, exceed, quantiles), level, scale, target, neighbors
        )
        new = read_new_points(self._data, points, reading)
        return predict_points(self._predictor, new, query, rasters, threads)

    @documented
    def predict_raster(
        self,
        *,
        like: Any = None,
        resolution: float | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
        mask: Any = None,
        layers: Names = None,
        exceed: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
        rasters: Rasters = None,
        times: Any = None,
        at: Any = None,
        change: Any = None,
        level: float = 0.95,
        scale: str = "response",
        target: str = "observation",
        neighbors: int | None = None,
        chunks: Any = None,
        tile_size: int | None = None,
        threads: int | None = None,
        scheduler: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Predict the layers on a grid, each pixel as `predict` at its centre.

        Parameters
        ----------
        crs
            The map's CRS. By default, the model's.
        chunks
            The side of a dask chunk. The map is then computed when it is used.

        Returns
        -------
        xarray.Dataset
            A variable for each layer, over (y, x), after any axis of periods or of at.

        Examples
        --------
        >>> fit.predict_raster(resolution=5000, layers=["median"])["median"].dims
        ('y', 'x')
        """
        slices = choose_slices(self._data, times, at, change)
        chosen = choose_layers(self._predictor, layers, exceed, quantiles, slices=slices)
        query = self._evaluation.query(chosen, level, scale, target, neighbors)
        grid = {"like": like, "resolution": resolution, "bounds": bounds, "crs": crs}
        mapper = Mapper(self._predictor, query, rasters, slices, mask, **grid)
        return mapper.dataset(chunks, tile_size, threads, scheduler, progress)

    @documented
    def write_maps(
        self,
        folder: PathLike,
        *,
        like: Any = None,
        resolution: float | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
        mask: Any = None,
        layers: Names = None,
        exceed: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
        rasters: Rasters = None,
        times: Any = None,
        at: Any = None,
        change: Any = None,
        level: float = 0.95,
        scale: str = "response",
        target: str = "observation",
        neighbors: int | None = None,
        overwrite: bool = False,
        tile_size: int | None = None,
        threads: int | None = None,
        scheduler: Any = None,
        progress: bool | None = None,
    ) -> dict[str, Path]:
        """Write `predict_raster`'s layers as GeoTIFFs that QGIS opens styled, in bounded memory.

        By default these are the median and the interval width of the outcome and of each varying coefficient.

        Parameters
        ----------
        crs
            The map's CRS. By default, the model's.
        folder
            Where the files go.

        Returns
        -------
        dict
            Each layer's file.

        Examples
        --------
        >>> fit.write_maps("maps", resolution=5000, mask="hull")["median"].name
        'median.tif'
        """
        slices = choose_slices(self._data, times, at, change)
        chosen = choose_layers(self._predictor, layers, exceed, quantiles, True, slices)
        query = self._evaluation.query(chosen, level, scale, target, neighbors)
        grid = {"like": like, "resolution": resolution, "bounds": bounds, "crs": crs}
        mapper = Mapper(self._predictor, query, rasters, slices, mask, **grid)
        return mapper.write(Path(folder).expanduser(), overwrite, tile_size, threads, scheduler, progress)

    @documented
    def sample(
        self,
        points: Any,
        n: int = 100,
        *,
        scale: str = "response",
        target: str = "observation",
        rasters: Rasters = None,
        neighbors: int | None = None,
        seed: int | None = None,
        **reading: Any,
    ) -> xr.DataArray:
        """Draw jointly at points, so that the draws keep the spatial correlation.

        Parameters
        ----------
        n
            The number of draws.

        Returns
        -------
        xarray.DataArray
            Over (draw, point), after an axis of outcomes if there are several.

        Examples
        --------
        >>> fit.sample(plots[:5], 20).shape
        (20, 5)
        """
        query = self._evaluation.query({}, 0.95, scale, target, neighbors)
        new = read_new_points(self._data, points, reading)
        return sample_points(self._predictor, new, query, rasters, n, self._data.generator(seed, 4))

    @documented
    def area_summary(
        self,
        polygons: Any,
        *,
        resolution: float | None = None,
        area_unit: str | None = None,
        weights: Any = None,
        cells: Any = None,
        level: float = 0.95,
        scale: str = "response",
        rasters: Rasters = None,
        times: Any = None,
        at: Any = None,
        change: Any = None,
        neighbors: int | None = None,
        seed: int | None = None,
    ) -> gpd.GeoDataFrame:
        """Estimate the mean over each polygon, and with ``area_unit`` the total, with intervals.

        Parameters
        ----------
        polygons
            A vector file, a GeoDataFrame or shapely geometry. Their columns serve for covariates that have no raster.
        resolution
            The spacing of the points that are averaged, in the units of the fit's crs, as for a map. By default each
            polygon gets up to about 3,000.
        area_unit
            "m2", "ha", "km2", "acre" or "planar": the area that the outcome is per. For Mg/ha give "ha".
        weights
            A raster of counts, such as of people, on any grid; or a column of the cells, or of the polygons. The mean
            is then weighted, and the total is the weighted sum.
        cells
            Points with the covariates, in any form that data takes. They are averaged in place of a lattice.

        Returns
        -------
        geopandas.GeoDataFrame
            The polygons' own columns; area, mapped_area and the share that is extrapolated; and mean, total and
            mapped_total, each with _sd, _median, _lower and _upper. A polygon that is mapped only in part has no total.
            plots, design_mean and design_se are of the plots inside. Classes have a row each, with share and
            class_area.

        Examples
        --------
        >>> around = plots[:2].to_crs(fit.crs).buffer(1000)
        >>> fit.area_summary(around, area_unit="ha", resolution=200)["area"].round().tolist()
        [314.0, 314.0]
        """
        query = self._evaluation.query({}, level, scale, "observation", neighbors)
        request = AreaRequest(polygons, rasters, area_unit, resolution, weights, cells)
        areas = Areas(self._predictor, query, request, choose_slices(self._data, times, at, change))
        return areas.summarise(self._data.generator(seed, 4))

    @documented
    def next_plots(
        self,
        n: int,
        *,
        mask: Any = None,
        threshold: float | None = None,
        candidates: Any = None,
        rasters: Rasters = None,
        times: Any = None,
        at: Any = None,
        path: PathLike | None = None,
        overwrite: bool = False,
    ) -> gpd.GeoDataFrame:
        """Choose where to measure next, each plot where it most lowers the doubt that the earlier ones leave.

        Parameters
        ----------
        n
            The number of plots, up to 1,000.
        mask
            Polygons inside which the map and the new plots lie. By default, the outline of the plots.
        threshold
            With one, the doubt is which side of it the map lies on. Without, it is the map's variance.
        candidates
            Points to choose from, which also stand for the map. They may carry the covariates.
        times
            The period, of a fit with time. By default, the last.
        at
            The depth or date, of a fit with along. By default, the middle one.
        path
            A GeoPackage, CSV or GPX file to write. A PNG of the doubt before and after goes beside it.

        Returns
        -------
        geopandas.GeoDataFrame
            The places in their order, with the share of today's doubt that each removes, and the cumulative share.

        Examples
        --------
        >>> fit.next_plots(3)["order"].tolist()
        [1, 2, 3]
        """
        if path is not None:
            picture = check_output(check_points_output(path, overwrite).with_suffix(".png"), overwrite)
        usual = usual_slice(self._data) if times is at is None else {"times": times, "at": at}
        proposal = propose(self._predictor, n, mask, threshold, candidates, rasters, choose_slices(self._data, **usual))
        if path is not None:
            from geonngp.evaluate.report._map_figures import plot_doubt

            write_points(proposal.plots, path, overwrite)
            with staged_file(picture, overwrite) as temporary:
                plot_doubt(self._data, proposal, threshold).savefig(temporary, dpi=100)
        return proposal.plots

    @documented
    def score(
        self,
        points: Any = None,
        *,
        level: float = 0.95,
        scale: str = "response",
        rasters: Rasters = None,
        neighbors: int | None = None,
        **reading: Any,
    ) -> dict[str, Any]:
        """Measure how well observations that were not fitted are predicted.

        Returns
        -------
        dict
            n, rmse, mae, crps, interval_score, coverage, ci_width and log_score. For presences: n, auc, brier and
            log_score. For classes: n, accuracy, brier and log_score. With several outcomes, such a dict for each.

        Examples
        --------
        >>> 0.9 < fit.score()["coverage"] < 1
        True
        """
        return scores_of(
            self._predictor, self._evaluation.checks(points, rasters, level, neighbors, scale, **reading), level
        )

    @documented
    def confusion(self, points: Any = None, *, rasters: Rasters = None, **reading: Any) -> pd.DataFrame:
        """Count the plots of each class by the class that was predicted for them, without their own help.

        Returns
        -------
        pandas.DataFrame
            A row for each observed class, and a column for each predicted one.

        Examples
        --------
        >>> stands = plots.assign(stand=pd.cut(plots["biomass"], 2, labels=["open", "dense"], ordered=False))
        >>> int(gn.fit("stand ~ 1", stands, auto=False, seed=1).confusion().to_numpy().sum())
        200
        """
        if not self._data.design.labels:
            raise InputError("confusion() is for a fit of classes. For numbers and presences, use score().")
        return confusion(self._data.design, self._evaluation.checks(points, rasters, every=True, **reading))

    @documented
    def validate(
        self,
        mask: Any = None,
        *,
        like: Any = None,
        rasters: Rasters = None,
        threads: int | None = None,
        scheduler: Any = None,
    ) -> pd.DataFrame:
        """Set this fit's scores beside plain regression's, at the distances from the data that the map has.

        It is fitted again without each of several folds, with its covariance parameters held and any forest grown
        anew. Without ``mask`` or ``like``, the map is the hull of the plots.

        Returns
        -------
        pandas.DataFrame
            A row for each band of distance and one for the "whole map", with its map_share, and the rmse, crps and
            coverage of the fit and of regression, in your units. Its attrs have a "verdict" in words, "better", and
            the share of the map "outside" what was covered.

        Examples
        --------
        >>> fit.validate().attrs["better"]
        True
        """
        found = self._evaluation.validate(mask, like, rasters, threads, scheduler)
        found.table.attrs |= {
            "better": found.better,
            "outside": found.outside,
            "verdict": f"{found.comparison} {found.cover}",
        }
        return found.table

    @documented
    def criteria(self) -> dict[str, float]:
        """Compute DIC and p_D, Gelfand and Ghosh's G, P and D, and WAIC. Lower DIC, D and WAIC are better.

        Returns
        -------
        dict
            dic, p_d, g, p, d and waic.

        Examples
        --------
        >>> list(fit.criteria())
        ['dic', 'p_d', 'g', 'p', 'd', 'waic']
        """
        steps = [criteria(each.surfaces(1, fill=False)) for each in self._processes.named.values()]
        return {name: sum(each[name] for each in steps) for name in steps[0]}

    @documented
    def variogram(self, bins: int = 15) -> pd.DataFrame:
        """Estimate the semivariance of the residuals from the trend by distance, with the 95% band that the fit
        expects.

        Parameters
        ----------
        bins
            The most bands of distance.

        Returns
        -------
        pandas.DataFrame
            outcome, distance, pairs and semivariance; and model, lower and upper from 60 data sets simulated from the
            fit.

        Examples
        --------
        >>> len(fit.variogram(bins=5))
        5
        """
        return self._processes.tables(lambda each: variogram(each.surfaces(fill=False), bins))

    @documented
    def effects(self, term: str | None = None) -> pd.DataFrame:
        """Estimate a covariate's curve on the model's scale.

        Parameters
        ----------
        term
            The covariate. Without one, each varying coefficient's mean over the plots.

        Returns
        -------
        pandas.DataFrame
            The effect at each value, with the lower and upper end of its 95% interval.

        Examples
        --------
        >>> list(fit.effects("ndvi"))
        ['value', 'effect', 'lower', 'upper']
        """
        if term is None:
            return self._processes.mean_effects()
        return self._processes.effects.curve(self._processes.effects.find(term))

    @documented
    def importance(self) -> pd.DataFrame:
        """Rank the covariates by the standard deviation of the trend that each accounts for.

        Returns
        -------
        pandas.DataFrame
            importance, lower and upper.

        Examples
        --------
        >>> fit.importance().index[0]
        'ndvi'
        """
        return self._processes.effects.importance()

    @documented
    def plot_effects(self, terms: Names = None) -> "Figure":
        """Draw `effects`.

        Parameters
        ----------
        terms
            The covariates. By default, the nine most important.

        Examples
        --------
        >>> fit.plot_effects().savefig("effects.png")
        """
        return _posterior_figures().plot_effects(self._processes.effects, [terms] if isinstance(terms, str) else terms)

    @documented
    def plot_traces(self) -> "Figure":
        """Draw each parameter's draws, chain by chain.

        Examples
        --------
        >>> fit.plot_traces().savefig("traces.png")
        """
        return _posterior_figures().plot_traces(self._processes.posterior, self._processes.summary)

    @documented
    def plot_priors(self) -> "Figure":
        """Draw each covariance parameter's prior beside its posterior.

        Examples
        --------
        >>> fit.plot_priors().savefig("priors.png")
        """
        return _posterior_figures().plot_priors(
            self._processes.posterior, self._processes.prior, self._processes.summary
        )

    @documented
    def plot_observed(self, points: Any = None) -> "Figure":
        """Draw observed against predicted.

        Examples
        --------
        >>> fit.plot_observed().savefig("observed.png")
        """
        return _figures().plot_observed(self._data, self._evaluation.checks(points))

    @documented
    def plot_coverage(self, points: Any = None) -> "Figure":
        """Draw the share of observations inside their interval, against the interval's level.

        Examples
        --------
        >>> fit.plot_coverage().savefig("coverage.png")
        """
        return _figures().plot_coverage(self._predictor, self._evaluation.checks(points))

    @documented
    def plot_residuals(self, points: Any = None) -> "Figure":
        """Draw standardised prediction errors on the map.

        Examples
        --------
        >>> fit.plot_residuals().savefig("residuals.png")
        """
        return _figures().plot_residuals(self._data, self._evaluation.checks(points))

    @documented
    def plot_variogram(self) -> "Figure":
        """Draw `variogram`.

        Examples
        --------
        >>> fit.plot_variogram().savefig("variogram.png")
        """
        return _posterior_figures().plot_variogram(self._posterior, self.variogram())

    @documented
    def plot_layers(self, layers: Names = None, **options: Any) -> "Figure":
        """Draw maps of the layers, by default those that `write_maps` writes, with the plots and a scale bar.

        Parameters
        ----------
        options
            Those of predict_raster.

        Examples
        --------
        >>> fit.plot_layers(["median"], resolution=2000).savefig("median.png")
        """
        from geonngp.evaluate.report._map_figures import figure_options, plot_layers

        return plot_layers(self._predictor, self.predict_raster(**figure_options(self._predictor, layers, options)))

    @documented
    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        units: str | None = None,
        level: float = 0.95,
        exceed: Sequence[float] | None = None,
        areas: Any = None,
        area_unit: str | None = None,
        weights: Any = None,
        test: Any = None,
        rasters: Rasters = None,
        mask: Any = None,
        overwrite: bool = False,
        plots: bool = False,
    ) -> Path:
        """Write one HTML page that needs no network: a verdict, the maps, any areas, and the accuracy. It prints well.

        Parameters
        ----------
        title
            The heading.
        units
            Those of the outcome, such as "Mg/ha", for the legends and the tables.
        areas
            Polygons for a table of means and totals, or a result of area_summary.
        area_unit
            As in area_summary.
        weights
            As in area_summary.
        mask
            The study area. By default it is the areas if the plots lie in them, and else what the rasters cover.
        test
            Held-out points. Without them, each fitted site is left out in turn.
        plots
            Show the plots' places and values. Leave it off for a page that you hand on.

        Returns
        -------
        pathlib.Path
            The page.

        Examples
        --------
        >>> fit.report("report.html").name
        'report.html'
        """
        from geonngp.evaluate.report._page import Brief, Sections, write_report
        from geonngp.inference.diagnostics._report import report_sections

        def explain() -> Sections:
            return Sections() if self._known_processes is None else report_sections(self._processes, plots)

        brief = Brief(
            title, units, level, exceed, AreaRequest(areas, rasters, area_unit, None, weights), test, mask, plots
        )
        return write_report(self._evaluation, explain, path, brief, overwrite)

    @documented
    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fit to one NetCDF file, from which `load` predicts the same bits.

        Returns
        -------
        None
            The file holds the plots' locations and values.

        Examples
        --------
        >>> fit.save("fit.nc", overwrite=True)
        """
        save_predictor(self._predictor, path, overwrite)


def _processes_of(predictor: Predictor) -> Processes | None:
    if isinstance(predictor, ClassPredictor | PartsPredictor):
        return predictor.processes
    return (
        Processes({"": process_of(predictor)}) if isinstance(predictor, PosteriorPredictor | StackedPredictor) else None
    )


_READERS: dict[str, Callable[[Saved], Predictor]] = {
    POSTERIOR: lambda saved: PosteriorPredictor(restored_posterior(saved)),
    STACK: restored_stacked,
    CLASSES: restored_classes,
    COMPOSITION: restored_parts,
}


def _figures() -> ModuleType:
    """Import it when it is needed, as matplotlib takes half a second."""
    return import_module("geonngp.evaluate.report._figures")


def _posterior_figures() -> ModuleType:
    return import_module("geonngp.inference.diagnostics._figures")


@documented
def load(path: PathLike) -> Fit:
    """Open a saved fit. This runs no code from the file, and opens no URL.

    Returns
    -------
    Fit
        As it was saved.

    Examples
    --------
    >>> fit.save("fit.nc", overwrite=True)
    >>> gn.load("fit.nc").seed
    1
    """
    loaded = Fit(load_predictor(path, _READERS))
    loaded._processes.warn_of_chains()
    return loaded
