"""How places become rows of X and Z."""

from dataclasses import dataclass

import numpy as np

from geonngp._types import Array
from geonngp.design._formula import Expression, Formula
from geonngp.design._periods import Periods


@dataclass(frozen=True)
class Design:
    """With several outcomes, X has each one's terms in turn."""

    formulas: list[Formula]
    extras: dict[str, Expression]  # trials, offset and error_sd, where given
    varying: list[int]  # columns of X
    classes: list[str]
    spans: dict[str, list[float]]  # each numeric covariate's least and greatest fitted value
    periods: Periods | None
    censored: str | None = None  # the column that marks upper bounds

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
