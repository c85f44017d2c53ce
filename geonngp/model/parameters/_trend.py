"""The blocks of the trend's variances, and of the spread."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.model._observations import Observations
from geonngp.model.parameters._blocks import Block, Parameters, Variable, VarianceBlock
from geonngp.model.parameters._priors import Fixed, Normal, Priors, per_name

_SPREAD_SD = 0.5  # of the log of the spread, per sd of a column: leaves 5% for a factor of 50 across four sds


class Penalty(NamedTuple):
    """Coefficients whose prior is N(0, variance / weight), for one variance that is a parameter."""

    label: str
    columns: Array
    weights: Array
    fraction: float  # of the residual sd, that the root of the variance may be expected to be
    hidden: bool  # they mean little one by one, and are left out of the summary
    levels: int = 0  # of a term of many groups, which has no columns


def unpenalised(rows: Observations, penalties: Sequence[Penalty]) -> Observations:
    """Zero the penalised columns, so that least squares on the rest is well posed."""
    if not any(len(each.columns) for each in penalties):
        return rows
    fixed = rows.fixed.copy()
    fixed[:, np.concatenate([each.columns for each in penalties])] = 0
    return rows._replace(fixed=fixed)


def penalty_block(penalties: Sequence[Penalty], given: Mapping[str, Any], size: float) -> VarianceBlock:
    labels = [each.label for each in penalties]
    sizes = size * np.array([each.fraction for each in penalties])
    return VarianceBlock("penalty", "sigma2", Priors(sigma2=given), labels, sizes)


class SpreadBlock(Block):
    """γ, for which the surfaces and the noise at a row are exp(h'γ) times as wide."""

    def __init__(self, names: list[str], columns: Array, priors: Priors) -> None:
        self._names, self._sds, self.prior_fields = names, columns.std(axis=0), {"spread"}
        self._means, self._steps = np.zeros(len(names)), _SPREAD_SD / self._sds
        for k, prior in enumerate(per_name(priors, "spread", names)):
            if isinstance(prior, Normal | Fixed):
                self._means[k], self._steps[k] = (
                    (prior.mean, prior.sd) if isinstance(prior, Normal) else (prior.value, 0)
                )
            elif prior is not None:
                raise InputError(f"The prior {prior} on spread cannot be used. Give gn.Normal or gn.Fixed.")
        self.free = self._steps > 0

    def decode(self, x: Array, earlier: Parameters) -> dict[str, Array]:
        return {"spread": self._means + self._steps * x}

    def log_prior(self, x: Array, parameters: Parameters) -> Iterator[Array]:
        yield -0.5 * (x**2).sum(axis=1)

    def features(self, parameters: Parameters) -> Array:
        return 2 * parameters["spread"] * self._sds

    def variables(self, parameters: Parameters) -> Iterator[Variable]:
        yield Variable("spread", parameters["spread"], {"spread_term": self._names})


def widths(rows: Observations, parameters: Parameters) -> Array | float:
    """Return the factor by which each row's surface and noise are wider than usual."""
    return np.exp(parameters["spread"] @ rows.spread.T) if "spread" in parameters else 1.0
