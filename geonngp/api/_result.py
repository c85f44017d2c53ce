"""`Fit`: what users do with a fitted model. Each method hands over to the module that does the work."""

import html
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd
import xarray as xr
from pyproj import CRS

from geonngp._files import PathLike
from geonngp.assessment._assessment import Assessment
from geonngp.assessment._diagnostics import surface_diagnostics
from geonngp.assessment._effects import mean_effect_lines, mean_effects
from geonngp.assessment._held_out import criteria, scores_of
from geonngp.assessment._verdict import description
from geonngp.fitting._fitted import Model
from geonngp.fitting._posterior import posterior_dataset
from geonngp.prediction._areas import SQUARE_METRES, Areas
from geonngp.prediction._at_points import predict_points, sample_points
from geonngp.prediction._inputs import read_new_points
from geonngp.prediction._maps import Mapper
from geonngp.prediction._slices import choose_slices
from geonngp.selection._arguments import arguments_of
from geonngp.storage._loading import load_model
from geonngp.storage._saving import save_model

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
        self._model, self._assessment = model, Assessment(model)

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
        return self._assessment.convergence[0]

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of the parameters over ``(chain, draw, ...)``, as ArviZ takes them."""
        return posterior_dataset(self._model).copy(deep=True)

    @property
    def recipe(self) -> dict[str, Any]:
        """The arguments with which `fit` gives this model again, from the same data, rasters and seed."""
        return arguments_of(self._model)

    @property
    def candidates(self) -> pd.DataFrame:
        """What ``auto=True`` tried, with the scores of each. It is empty for any other fit."""
        columns = ["step", "candidate", "formula", "family", "crps", "coverage", "chosen", "problem"]
        return pd.DataFrame(self._model.candidates, columns=columns).astype({"crps": float, "coverage": float})

    def surface_diagnostics(self) -> pd.DataFrame:
        """R-hat and the effective sample size of each surface, at a sample of the sites."""
        return surface_diagnostics(self._model)

    def summary(self) -> pd.DataFrame:
        """A row per parameter, in the user's units, with its quantiles and diagnostics."""
        return self._assessment.summary.copy()

    def _lines(self) -> list[str]:
        return [
            *description(self._model),
            *mean_effect_lines(self._model),
            *(f"Note: {note}" for note in self._model.notes),
        ]

    def __repr__(self) -> str:
        return "\n".join(
            [*self._lines(), "", self._assessment.table(as_html=False), "", self._assessment.convergence[1]]
        )

    def _repr_html_(self) -> str:
        lines = map(html.escape, [*self._lines(), self._assessment.convergence[1]])
        return f"<p>{'<br>'.join(lines)}</p>{self._assessment.table(as_html=True)}"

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
        """The layers at each point, in the rows' order and index. A row with a missing value gets NaN.

        ``scale="model"`` skips the back-transform, and ``target="mean"`` leaves out the nugget.
        """
        query = self._assessment.query(layers, exceed, level, scale, target, quantiles=quantiles)
        new = read_new_points(self._model, points, reading)
        return predict_points(self._assessment.surfaces(neighbors), new, query, rasters, threads)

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
        query = self._assessment.query(layers, exceed, level, scale, target, quantiles=quantiles)
        grid = {"like": like, "resolution": resolution, "bounds": bounds, "crs": crs}
        mapper = Mapper(
            self._assessment.surfaces(neighbors), query, rasters, choose_slices(self._model, times, at), mask, **grid
        )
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
        quantiles: Sequence[float] | None = None,
        rasters: Rasters = None,
        times: Any = None,
        at: Any = None,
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
        query = self._assessment.query(layers, exceed, level, scale, target, brief=True, quantiles=quantiles)
        grid = {"like": like, "resolution": resolution, "bounds": bounds, "crs": crs}
        mapper = Mapper(
            self._assessment.surfaces(neighbors), query, rasters, choose_slices(self._model, times, at), mask, **grid
        )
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
        query = self._assessment.query(None, None, 0.95, scale, target)
        new = read_new_points(self._model, points, reading)
        return sample_points(
            self._assessment.surfaces(neighbors), new, query, rasters, n, self._model.generator(seed, 4)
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
        at: Any = None,
        neighbors: int | None = None,
        seed: int | None = None,
    ) -> gpd.GeoDataFrame:
        """The mean and the total over each polygon, with intervals. The total is the mean times the mapped area."""
        query = self._assessment.query(None, None, level, scale, "observation")
        areas = Areas(self._assessment.surfaces(neighbors), query, rasters, self._model.generator(seed, 4))
        return areas.summarise(polygons, resolution, area_unit, choose_slices(self._model, times, at))

    def score(
        self,
        points: Any = None,
        *,
        level: float = 0.95,
        scale: str = "model",
        rasters: Rasters = None,
        neighbors: int | None = None,
        **reading: Any,
    ) -> dict[str, Any]:
        """How well held-out observations are predicted: on the model's scale, or with ``scale="response"`` in your
        units.

        Without ``points``, each fitted site is left out in turn. With several outcomes, a dict for each.
        """
        return scores_of(
            self._model, self._assessment.checks(points, rasters, level, neighbors, scale, **reading), level
        )

    def validate(
        self,
        mask: Any = None,
        *,
        like: Any = None,
        rasters: Rasters = None,
        threads: int | None = None,
        scheduler: Any = None,
    ) -> pd.DataFrame:
        """This fit's scores beside plain regression's, by distance from the data."""
        found = self._assessment.validate(mask, like, rasters, threads, scheduler)
        found.table.attrs |= {
            "better": found.better,
            "outside": found.outside,
            "verdict": f"{found.comparison} {found.cover}",
        }
        return found.table

    def criteria(self) -> dict[str, float]:
        """DIC and p_D, Gelfand and Ghosh's G, P and D, and WAIC. Lower DIC, D and WAIC are better."""
        return criteria(self._assessment.surfaces(1, fill=False))

    def variogram(self, bins: int = 15) -> pd.DataFrame:
        """The semivariance of the residuals from the trend by distance, with the 95% band that the fit expects."""
        return self._assessment.variogram(bins)

    def effects(self, term: str | None = None) -> pd.DataFrame:
        """A covariate's curve on the model's scale: the ``effect`` at each ``value``, with its 95% interval.

        Without ``term``, each varying coefficient's mean over the plots.
        """
        if term is None:
            return mean_effects(self._model)
        return self._assessment.effects.curve(self._assessment.effects.find(term))

    def importance(self) -> pd.DataFrame:
        """The covariates, ranked by the standard deviation of the trend that each accounts for."""
        return self._assessment.effects.importance()

    def plot_effects(self, terms: Names = None) -> "Figure":
        """`effects` as a figure: of these covariates, or else of the nine most important."""
        return _report().plot_effects(self._assessment.effects, [terms] if isinstance(terms, str) else terms)

    def plot_traces(self) -> "Figure":
        """Each parameter's draws, chain by chain."""
        return _report().plot_traces(self._assessment)

    def plot_priors(self) -> "Figure":
        """Each covariance parameter's prior beside its posterior."""
        return _report().plot_priors(self._assessment)

    def plot_observed(self, points: Any = None) -> "Figure":
        """Observed against predicted: at held-out ``points``, or else leaving each fitted site out."""
        return _report().plot_observed(self._model, self._assessment.checks(points))

    def plot_coverage(self, points: Any = None) -> "Figure":
        """The share of observations inside their interval, against the interval's level."""
        return _report().plot_coverage(self._model, self._assessment.checks(points))

    def plot_residuals(self, points: Any = None) -> "Figure":
        """Standardised prediction errors on the map."""
        return _report().plot_residuals(self._model, self._assessment.checks(points))

    def plot_variogram(self) -> "Figure":
        """`variogram` as a figure."""
        return _report().plot_variogram(self._assessment)

    def plot_layers(self, layers: Names = None, **options: Any) -> "Figure":
        """Maps of the layers, by default those that `write_maps` writes. ``options`` are `predict_raster`'s."""
        return _report().plot_layers(
            self._model, self.predict_raster(**_report().figure_options(self._model, layers, options))
        )

    def report(
        self, path: PathLike, *, test: Any = None, rasters: Rasters = None, mask: Any = None, overwrite: bool = False
    ) -> Path:
        """Write one self-contained HTML page: a verdict, the maps and the checks. ``test`` are held-out points."""
        return _report().write_report(self._assessment, path, test, rasters, mask, overwrite)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fit to one NetCDF file, from which `load` predicts the same bits."""
        save_model(self._model, path, overwrite)


def _report() -> Any:
    from geonngp import report

    return report


def load(path: PathLike) -> Fit:
    """Open a saved fit. This runs no code from the file, and opens no URL."""
    return Fit(load_model(path))
