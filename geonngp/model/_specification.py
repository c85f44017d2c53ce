"""All that defines a model, apart from its graph: arrays and names."""

from dataclasses import dataclass

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.model._data import Observations
from geonngp.model._priors import Flat, Normal, Priors, per_name
from geonngp.model.observations._family import Family
from geonngp.process._kernels import Kernel


@dataclass(frozen=True)
class Specification:
    rows: Observations  # in the user's units
    terms: list[str]  # the columns of X
    intercepts: Array  # which of them are
    owners: Array  # the outcome of each
    varying: list[int]
    outcomes: list[str]
    periods: list[str]
    families: list[Family]  # one for each outcome
    kernel: Kernel
    priors: Priors
    anisotropic: bool
    standardize: bool
    spacing: float  # the typical distance between sites
    extent: float
    to_user: Array | None = None  # as it was saved, in place of what `standardiser` gives

    @property
    def varying_terms(self) -> list[str]:
        return [self.terms[column] for column in self.varying]

    def standardiser(self, columns: list[int]) -> Array:
        """S for which these columns of X times S are scaled, and centred where their outcome's intercept is among them."""
        if self.to_user is not None:
            return self.to_user
        matrix, owners, intercepts = np.eye(len(columns)), self.owners[columns], self.intercepts[columns]
        for k in np.flatnonzero(~intercepts) if self.standardize else ():
            values = self.rows.fixed[self.rows.outcome == owners[k], columns[k]]
            intercept = intercepts & (owners == owners[k])
            center = values.mean() if intercept.any() else 0.0
            matrix[intercept, k] = -center
            matrix[:, k] /= np.sqrt(np.mean((values - center) ** 2))
        return matrix

    def beta_prior(self) -> tuple[Array, Array]:
        """The means and the precisions, which are zero where it is flat."""
        (means, precisions), slope_sd = np.zeros((2, len(self.terms))), self.families[0].slope_sd
        for k, prior in enumerate(per_name(self.priors, "beta", self.terms)):
            if prior is None and slope_sd is not None and not self.intercepts[k]:
                prior = Normal(0.0, slope_sd / self.rows.fixed[:, k].std())
            if isinstance(prior, Normal):
                means[k], precisions[k] = prior.mean, prior.sd**-2.0
            elif not isinstance(prior, Flat | None):
                raise InputError(f"The prior {prior} on beta cannot be used. Give gn.Normal or gn.Flat.")
        return means, precisions
