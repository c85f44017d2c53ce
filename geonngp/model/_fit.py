"""`Fit`: what users do with a fitted model. Each method hands over to the module that does the work."""

import html
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd
import xarray as xr
from pyproj import CRS

from geonngp._errors import ConvergenceWarning, warn
from geonngp._files import PathLike
from geonngp.model import _scoring
from geonngp.model._areas import SQUARE_METRES, Areas
from geonngp.model._catalog import ask
from geonngp.model._diagnostics import convergence, surface_diagnostics
from geonngp.model._inputs import read_new_points
from geonngp.model._mapping import Mapper, chosen_periods
from geonngp.model._model import Model
from geonngp.model._prediction import generator, predict_points, sample_points
from geonngp.model._predictors import Predictors, prediction_neighbors
from geonngp.model._storage import load_model, save_model
from geonngp.model._summary import posterior_dataset, summary_table
from geonngp.model._variogram import variogram
from geonngp.model._verdict import description

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rasters = Mapping[str, Any] | None
Names = Sequence[str] | None


class Fit:
    """A fitted model, from `fit` or `load`.

    Methods that take ``points`` read them as `read_points` does, and take its ``crs``, ``x``, ``y``, ``layer``,
    ``encoding`` and ``decimal``. Points without a CRS are taken to be in that of the fitted data.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._cache: dict[tuple[int, bool], Predictors] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._model,)

    @property
    def crs(self) -> CRS | None:
        """The CRS in which distances are measured; None for planar data."""
        return self._model.projection.crs

    @property
    def seed(self) -> int:
        """Fitting again with this seed gives the same draws."""
        return self._model.settings.seed

    @property
    def notes(self) -> list[str]:
        """What was dropped or assumed, and what the data cannot tell."""
        return list(self._model.notes)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, with at least 100 effective draws."""
        return self._convergence[0]

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of the parameters over ``(chain, draw, ...)``, as ArviZ takes them."""
        return posterior_dataset(self._model).copy(deep=True)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summary_table(self._model)

    @cached_property
    def _convergence(self) -> tuple[bool, str]:
        return convergence(self._summary, self.surface_diagnostics(), self._model.draws.faults)

    def surface_diagnostics(self) -> pd.DataFrame:
        """R-hat and the effective sample size of each surface, at a sample of the sites."""
        return surface_diagnostics(self._model)

    def summary(self) -> pd.DataFrame:
        """A row per parameter, in the user's units, with its quantiles and diagnostics."""
        return self._summary.copy()

    def _warn_unless_converged(self) -> None:
        if not self.converged:
            warn(self._convergence[1], ConvergenceWarning)

    def _formats(self) -> dict[Any, Any]:
        layouts = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
        return {name: layouts.get(name, "{:.5g}").format for name in self._summary}

    def __repr__(self) -> str:
        table = self._summary.to_string(formatters=self._formats(), na_rep="fixed")
        notes = [f"Note: {note}" for note in self._model.notes]
        return "\n".join([*description(self._model), *notes, "", table, "", self._convergence[1]])

    def _repr_html_(self) -> str:
        lines = [
            *description(self._model),
            *(f"Note: {note}" for note in self._model.notes),
            self._convergence[1],
        ]
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>{self._summary_html()}"

    def _summary_html(self) -> str:
        return self._summary.to_html(formatters=self._formats(), na_rep="fixed", escape=True)

    def _predictors(self, neighbors: int | None = None, fill: bool = True) -> Predictors:
        key = prediction_neighbors(self._model, neighbors), fill
        if key not in self._cache:
            self._cache[key] = Predictors(self._model, *key)
        return self._cache[key]

    def predict(
        self,
        points: Any,
        *,
        level: float = 0.95,
        scale: str = "response",
        target: str = "observation",
        layers: Names = None,
        exceed: Sequence[float] | None = None,
        rasters: Rasters = None,
        neighbors: int | None = None,
        threads: int | None = None,
        **reading: Any,
    ) -> gpd.GeoDataFrame:
        """The layers at each point, in the rows' order and index. A row with a missing value gets NaN.

        ``scale="model"`` skips the back-transform, and ``target="mean"`` leaves out the nugget.
        """
        query, new = (
            ask(self._model, layers, exceed, level, scale, target),
            read_new_points(self._model, points, reading),
        )
        return predict_points(self._model, self._predictors(neighbors), new, query, rasters, threads)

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
        rasters: Rasters = None,
        times: Any = None,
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
        """The layers on a grid, each pixel as `predict` at its centre. With ``chunks`` they are computed when used."""
        query = ask(self._model, layers, exceed, level, scale, target)
        grid = {"like": like, "resolution": resolution, "bounds": bounds, "crs": crs}
        mapper = Mapper(self._model, self._predictors(neighbors), query, rasters, times, mask, **grid)
        return mapper.dataset(chunks, tile_size, threads, scheduler, progress)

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
        rasters: Rasters = None,
        times: Any = None,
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
        """Write `predict_raster`'s layers as styled GeoTIFFs, in bounded memory. Returns each layer's file.

        By default these are the median and the interval width of the outcome and of each varying coefficient.
        """
        query = ask(self._model, layers, exceed, level, scale, target, brief=True)
        grid = {"like": like, "resolution": resolution, "bounds": bounds, "crs": crs}
        mapper = Mapper(self._model, self._predictors(neighbors), query, rasters, times, mask, **grid)
        return mapper.write(Path(folder).expanduser(), overwrite, tile_size, threads, scheduler, progress)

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
        """``n`` joint draws that keep the spatial correlation, over ``(draw, point)``, or with ``outcome`` before
        those.
        """
        query, new = ask(self._model, None, None, 0.95, scale, target), read_new_points(self._model, points, reading)
        return sample_points(
            self._model, self._predictors(neighbors), new, query, rasters, n, generator(self._model, seed, 4)
        )

    def area_summary(
        self,
        polygons: Any,
        *,
        resolution: float | None = None,
        area_unit: str = SQUARE_METRES,
        level: float = 0.95,
        scale: str = "response",
        rasters: Rasters = None,
        times: Any = None,
        neighbors: int | None = None,
        seed: int | None = None,
    ) -> gpd.GeoDataFrame:
        """The mean and the total over each polygon, with intervals. The total is the mean times the mapped area."""
        query = ask(self._model, None, None, level, scale, "observation")
        areas = Areas(self._model, self._predictors(neighbors), query, rasters, generator(self._model, seed, 4))
        return areas.summarise(polygons, resolution, area_unit, chosen_periods(self._model, times))

    def _checks(
        self, points: Any, rasters: Rasters = None, level: float = 0.95, neighbors: int | None = None, **reading: Any
    ) -> pd.DataFrame:
        """Predictions beside observations: at new points, or without any by leaving each fitted site out."""
        if points is None:
            return _scoring.leave_one_out(self._model, self._predictors(neighbors, fill=False), level)
        new = read_new_points(self._model, points, reading)
        return _scoring.score_points(self._model, self._predictors(neighbors), new, rasters, level)

    def score(
        self,
        points: Any = None,
        *,
        level: float = 0.95,
        rasters: Rasters = None,
        neighbors: int | None = None,
        **reading: Any,
    ) -> dict[str, Any]:
        """How well held-out observations are predicted, on the model's scale.

        Without ``points``, each fitted site is left out in turn. With several outcomes, a dict for each.
        """
        return _scoring.scores_of(self._model, self._checks(points, rasters, level, neighbors, **reading), level)

    def criteria(self) -> dict[str, float]:
        """DIC and p_D, Gelfand and Ghosh's G, P and D, and WAIC. Lower DIC, D and WAIC are better."""
        return _scoring.criteria(self._model, self._predictors(1, fill=False))

    def variogram(self, bins: int = 15) -> pd.DataFrame:
        """The semivariance of the residuals from the trend by distance, with the 95% band that the fit expects."""
        return variogram(self._model, self._predictors(fill=False), bins)

    def plot_traces(self) -> "Figure":
        """Each parameter's draws, chain by chain."""
        return _report().plot_traces(self)

    def plot_priors(self) -> "Figure":
        """Each covariance parameter's prior beside its posterior."""
        return _report().plot_priors(self)

    def plot_observed(self, points: Any = None) -> "Figure":
        """Observed against predicted: at held-out ``points``, or else leaving each fitted site out."""
        return _report().plot_observed(self, self._checks(points))

    def plot_coverage(self, points: Any = None) -> "Figure":
        """The share of observations inside their interval, against the interval's level."""
        return _report().plot_coverage(self, self._checks(points))

    def plot_residuals(self, points: Any = None) -> "Figure":
        """Standardised prediction errors on the map."""
        return _report().plot_residuals(self, self._checks(points))

    def plot_variogram(self) -> "Figure":
        """`variogram` as a figure."""
        return _report().plot_variogram(self)

    def plot_layers(self, layers: Names = None, **options: Any) -> "Figure":
        """Maps of the layers, by default those that `write_maps` writes. ``options`` are `predict_raster`'s."""
        return _report().plot_layers(self, layers, **options)

    def report(
        self, path: PathLike, *, test: Any = None, rasters: Rasters = None, mask: Any = None, overwrite: bool = False
    ) -> Path:
        """Write one self-contained HTML page: a verdict, the maps and the checks. ``test`` are held-out points."""
        return _report().write_report(self, path, test, rasters, mask, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fit to one NetCDF file, from which `load` predicts the same bits."""
        save_model(self._model, path, overwrite)


def _report() -> Any:
    from geonngp import report

    return report


def load(path: PathLike) -> Fit:
    """Open a saved fit. This runs no code from the file, and opens no URL."""
    return Fit(load_model(path))
