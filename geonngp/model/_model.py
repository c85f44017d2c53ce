"""All that a fit consists of, and that a saved fit holds."""

from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from geonngp._errors import Notes
from geonngp._types import Array
from geonngp.gis._projection import Projection
from geonngp.kriging._transforms import Transform
from geonngp.model._covariates import RasterSpecs
from geonngp.model._formula import Expression, Formula
from geonngp.model._periods import Periods
from geonngp.process._kernels import Kernel
from geonngp.sampling._families import FAMILIES, Family
from geonngp.sampling._priors import Priors
from geonngp.sampling._problem import Observations
from geonngp.sampling._runner import Draws


@dataclass(frozen=True)
class Settings:
    """The plain arguments of `fit`, checked."""

    family: str
    anisotropic: bool
    neighbors: int
    ordering: str
    neighbor_rule: str
    standardize: bool
    sampler: str
    time: str | None
    dynamics: str
    seed: int


@dataclass(frozen=True)
class Design:
    """How places become rows of X and Z. With several outcomes, X has each one's terms in turn."""

    formulas: list[Formula]
    extras: dict[str, Expression]  # trials, offset and error_sd, where given
    varying: list[int]  # columns of X
    classes: list[str]
    spans: dict[str, list[float]]  # each numeric covariate's least and greatest fitted value
    periods: Periods | None

    @property
    def outcomes(self) -> list[str]:
        return [formula.outcome for formula in self.formulas]

    @property
    def terms(self) -> list[str]:
        several = len(self.formulas) > 1
        return [f"{f.outcome}:{name}" if several else name for f in self.formulas for name in f.names]

    @property
    def varying_terms(self) -> list[str]:
        return [self.terms[column] for column in self.varying]

    @property
    def owners(self) -> Array:
        """The outcome of each column of X."""
        return np.repeat(np.arange(len(self.formulas)), [len(formula.names) for formula in self.formulas])

    @property
    def covariates(self) -> list[str]:
        names = [name for formula in self.formulas for name in formula.covariates]
        return list(dict.fromkeys(names + [name for each in self.extras.values() for name in each.inputs]))

    def widened(self, outcome: int, matrix: Array) -> Array:
        """One outcome's design matrix as rows of X."""
        if len(self.formulas) == 1:
            return matrix
        wide = np.zeros((len(matrix), len(self.owners)))
        wide[:, self.owners == outcome] = matrix
        return wide


@dataclass(frozen=True)
class Model:
    settings: Settings
    design: Design
    kernel: Kernel
    priors: Priors
    data_crs: CRS | None
    data_columns: list[str]  # that held the coordinates, if any did
    projection: Projection
    rasters: RasterSpecs
    sites: Array  # in the model's coordinates
    in_reference: Array
    rows: Observations  # in the user's units
    to_user: Array  # from the standardised varying coefficients (in a dynamic model: from all of them)
    draws: Draws
    notes: Notes
    spacing: float  # the typical distance between sites
    extent: float

    @property
    def family(self) -> Family:
        return FAMILIES[self.settings.family]

    @property
    def noisy_sites(self) -> bool:
        """Whether the sites hold residuals, and not a surface."""
        return self.settings.sampler in ("response", "conjugate")

    def transform(self, outcome: int) -> Transform:
        formula = self.design.formulas[outcome]
        return (
            Transform(formula.transform, formula.shift)
            if self.family.link == "identity"
            else Transform(self.family.link)
        )
