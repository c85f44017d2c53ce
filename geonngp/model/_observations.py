"""The rows that are fitted or scored."""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array

_DEPENDENT = 1e-10  # of a column's length: with less apart from the others, it follows from them


class Observations(NamedTuple):
    """One row per observed value. Sites are kept apart from rows, so a site may have many rows or none."""

    site: Array
    response: Array
    fixed: Array  # X, (rows, p)
    varying: Array  # Z, (rows, q)
    outcome: Array
    error_variance: Array
    trials: Array
    offset: Array
    period: Array
    censoring: Array  # -1 where the value lies below the response given, 1 where above it, and else 0
    spread: Array  # h, (rows, columns): the surfaces and the noise are exp(h'γ) times as wide
    groups: Array  # (rows, terms of many groups): the row's group, counted through all those terms

    @classmethod
    def of(cls, response: Array, fixed: Array, **given: Array) -> "Observations":
        """Build rows in which whatever is not given is zero, or one for the trials."""
        zeros = np.zeros(len(response), int)
        return cls(
            **dict.fromkeys(cls._fields, zeros)
            | {"response": response, "fixed": fixed, "trials": zeros + 1, "spread": np.empty((len(response), 0))}
            | {"groups": np.empty((len(response), 0), int)}
            | given
        )

    def as_columns(self) -> "Observations":
        """Add an axis to each field, for arithmetic with arrays of (rows, draws)."""
        return Observations(*(part[:, None] if part.ndim == 1 else part for part in self))

    def take(self, rows: Array | slice) -> "Observations":
        return Observations(*(part[rows] for part in self))


def trend_residuals(rows: Observations, response: Array) -> Array:
    """Return the residuals from least squares on the rows' terms."""
    used = rows.fixed[:, rows.fixed.any(axis=0)]
    basis, triangle = np.linalg.qr(used / np.linalg.norm(used, axis=0))
    if (np.abs(triangle.diagonal()) < _DEPENDENT).any():
        axes, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
        basis = basis @ axes[:, sizes >= _DEPENDENT]
    return response - basis @ (basis.T @ response)


def residual_sd(rows: Observations, response: Array) -> float:
    residuals = trend_residuals(rows, response)
    return float(np.sqrt(residuals @ residuals / (len(residuals) - rows.fixed.any(axis=0).sum())))
