"""All that defines a model, apart from its graph: arrays and names."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.model._observations import Observations
from geonngp.model.families._family import Family
from geonngp.model.parameters._blocks import Field
from geonngp.model.parameters._correlation import AlongScale
from geonngp.model.parameters._priors import Flat, Normal, Priors, PriorSpec, per_name
from geonngp.model.parameters._trend import Penalty, unpenalised
from geonngp.nngp._kernels import Kernel

# Scales the prior of a surface on a log or logit scale, which then leaves 1% for an sd above 2.8. Presences cannot tell
# a rough surface from none, so a wider prior lets its variance run away, and the chains crawl.
LINK_SCALE = 1.0


class LinearPredictor(NamedTuple):
    """One η = x'β + z'w. Each outcome has one, or one for each part of its family, such as presence and amount."""

    label: str  # the name of its part or of its outcome, or empty if the model has no other
    outcome: int
    part: int  # its number among the outcome's
    last: bool  # of those, and so the one that has the offset and the noise
    columns: range  # of X
    varying: range  # of Z

    def named(self, name: str, joint: str = ":") -> str:
        """Put the label, if there is one, before a name."""
        return f"{self.label}{joint}{name}" if self.label else name


@dataclass(frozen=True)
class Model:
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
    penalties: list[Penalty] = field(default_factory=list)
    scales: int = 1  # of the intercept's surface, or along an axis of the part that lasts
    spread_terms: list[str] = field(default_factory=list)
    along: AlongScale | None = None
    link_scale: float = LINK_SCALE  # as it was saved
    term_sds: Array | None = None  # that scale the priors, if not those of these rows

    @cached_property
    def predictors(self) -> list[LinearPredictor]:
        found = []
        for k, (name, family) in enumerate(zip(self.outcomes, self.families)):
            spans = [range(*np.searchsorted(each, [k, k + 1])) for each in (self.owners, self.owners[self.varying])]
            labels = family.part_names or [name if len(self.outcomes) > 1 else ""]
            found += [LinearPredictor(each, k, part, each == labels[-1], *spans) for part, each in enumerate(labels)]
        return found

    def varying_columns(self, predictor: LinearPredictor) -> list[int]:
        """Return the positions, among a linear predictor's own columns, of those that vary."""
        return [self.varying[k] - predictor.columns.start for k in predictor.varying]

    @property
    def fields(self) -> list[Field]:
        """List the Gaussian processes. The intercept may have several, which are independent and add up."""
        lasting = ["short", "long"] if self.scales > 1 else ["lasting"] if self.along else [""]
        roles = [["changing"] * bool(self.along) + lasting] + [[""]] * len(self.varying)
        return [Field(k, name, role) for k, name in enumerate(self.varying_terms) for role in roles[k]]

    @property
    def varying_terms(self) -> list[str]:
        return [self.terms[column] for column in self.varying]

    @property
    def plain_rows(self) -> Observations:
        return unpenalised(self.rows, self.penalties)

    @property
    def shown(self) -> list[int]:
        """Return the coefficients that the summary lists."""
        hidden = {k for each in self.penalties if each.hidden for k in each.columns}
        return [k for k in range(len(self.terms)) if k not in hidden]

    def variance_priors(self) -> tuple[dict[str, Any], PriorSpec]:
        """Split the priors on sigma2 into those of the penalties, which must be named, and those of the surfaces."""
        given, labels = self.priors.sigma2, {each.label for each in self.penalties}
        if not isinstance(given, Mapping) or not labels:
            return {}, given
        return {k: v for k, v in given.items() if k in labels}, {
            k: v for k, v in given.items() if k not in labels
        } or None

    def standardiser(self, columns: list[int]) -> Array:
        """Return the S that scales these columns of X, and centres them if their intercept is among them."""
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
        """Return the means and the precisions of β's prior. Precisions are zero where it is flat."""
        (means, precisions), slope_sd = np.zeros((2, len(self.terms))), self.families[0].slope_sd
        penalised = {k for each in self.penalties for k in each.columns}
        for k, prior in enumerate(per_name(self.priors, "beta", self.terms)):
            if k in penalised:
                if prior is not None and isinstance(self.priors.beta, Mapping):
                    raise InputError(
                        f"{self.terms[k]!r} shares a prior whose scale is estimated. Give it none of its own."
                    )
                continue
            if prior is None and slope_sd is not None and not self.intercepts[k]:
                prior = Normal(
                    0.0, slope_sd / (self.rows.fixed[:, k].std() if self.term_sds is None else self.term_sds[k])
                )
            if isinstance(prior, Normal):
                means[k], precisions[k] = prior.mean, prior.sd**-2.0
            elif not isinstance(prior, Flat | None):
                raise InputError(f"The prior {prior} on beta cannot be used. Give gn.Normal or gn.Flat.")
        return means, precisions
