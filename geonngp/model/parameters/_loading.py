"""The block of A, the lower triangular matrix that takes the factors to the varying coefficients."""

from collections.abc import Iterator

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.model.parameters._blocks import Block, Parameters, Scales, Variable
from geonngp.model.parameters._priors import Fixed, InverseWishart, Priors, per_name, said_twice
from geonngp.model.parameters._scalar import MEAN_SD, exponential_quantile, log_exponential_slope, variance
from geonngp.nngp._kernels import Kernel
from geonngp.nngp._process import covariance_root

_CROSS_SD = 0.5  # of the data's scale, for the entries of A below the diagonal
_FINE_SCALE = 2.0  # in site spacings
_START = 0.9  # gives the surfaces together about 40% of the residual variance


class LoadingBlock(Block):
    """The data pin down A·φ^ν rather than A and φ apart, so the columns of A are sampled in that form."""

    def __init__(self, scales: Scales, priors: Priors, kernel: Kernel, start: Parameters) -> None:
        """Read the priors. ``start`` has the decays at which the search begins."""
        self.scales, self.q, self._kernel = scales, len(scales.terms), kernel
        self._read_covariance_prior(priors)
        self._lower = np.tril_indices(self.q)
        self._on_diagonal = self._lower[0] == self._lower[1]
        self.free = np.full(len(self._on_diagonal), self._fixed_loading is None)
        if scales.summands:
            if self._wishart or self._marginals:
                raise InputError(
                    "With scales=2 or along=, the surfaces take no prior on sigma2, and on K only gn.Fixed. Leave it "
                    "out."
                )
            self.free &= self._on_diagonal | (self._lower[0] >= scales.summands)
        if scales.along:  # slopes last
            self.free[1:] &= self._lower[1][1:] > 0
        self.prior_fields = {"sigma2", "K"} if self.q else set()
        self._unit = _START * self._gain(start).mean() / np.sqrt(self.q) if self.q else 1.0

    def _read_covariance_prior(self, priors: Priors) -> None:
        scales, q = self.scales, self.q
        self._fixed_loading, self._wishart, self._sole_variance = None, None, None
        self._marginals = []
        given = per_name(priors, "sigma2", scales.terms)
        if priors.K is not None and any(given):
            raise said_twice("sigma2", "K")
        if isinstance(priors.K, Fixed):
            root = np.linalg.solve(scales.to_user, covariance_root(priors.K.value, q, "The fixed K"))
            self._fixed_loading = np.linalg.cholesky(root @ root.T)
        elif isinstance(priors.K, InverseWishart):
            if priors.K.df <= q - 1:
                raise InputError(f"With {q} varying terms, InverseWishart needs df above {q - 1}.")
            root = covariance_root(priors.K.scale, q, "InverseWishart's scale")
            self._wishart = priors.K.df, np.linalg.solve(scales.to_user, root)
        elif any(given):
            sizes = np.sqrt(scales.to_user**2 @ scales.surfaces**2)
            self._marginals = [variance("sigma2", prior, size) for prior, size in zip(given, sizes)]
            if any(each.bounded or not each.free for each in self._marginals):
                if q > 1:
                    raise InputError("With several varying terms, sigma2 cannot be fixed or bounded. Put a prior on K.")
                self._sole_variance = self._marginals[0]
                if not self._sole_variance.free:
                    self._fixed_loading = np.sqrt([[self._sole_variance.typical]]) / abs(scales.to_user)

    def _gain(self, parameters: Parameters) -> Array:
        """Return the root of the share of a Matérn's variance at scales finer than the sites: φ^ν, until it nears 1."""
        squared = (_FINE_SCALE * self.scales.spacing * parameters["rate"]) ** 2
        return (squared / (1 + squared)) ** (self._kernel.smoothness(parameters["shape"]) / 2)

    def starts(self) -> Array:
        return super().starts() + (0.0 if self._sole_variance is None else self._sole_variance.start())

    def diagonal(self) -> tuple[Array, Array]:
        """Return the entries that are standard deviations of their own, and the size of each at the finest scale."""
        entries = np.flatnonzero(self._on_diagonal & self.free & (self._sole_variance is None))
        return entries, np.full(len(entries), self._unit)

    def mirrors(self) -> Array:
        """Return changes of sign, of each entry below the diagonal and of each column's together.

        A slope's variance shows in how the noise grows with its covariate, which can settle the size of such an entry
        and leave its sign open.
        """
        below = self.free & ~self._on_diagonal
        columns = below & (self._lower[1] == np.arange(self.q)[:, None])
        return np.where(np.vstack([np.diag(below)[below], columns[columns.sum(axis=1) > 1]]), -1.0, 1.0)

    def decode(self, x: Array, earlier: Parameters) -> dict[str, Array]:
        loading = np.zeros((len(x), self.q, self.q))
        if self._fixed_loading is not None:
            loading += self._fixed_loading
        elif self._sole_variance is not None:
            loading[:, 0] = np.sqrt(self._sole_variance.value(x)) / abs(self.scales.to_user)
        else:
            loading[:, *self._lower] = np.where(self._on_diagonal, exponential_quantile(x), x) * self._unit
            loading *= self.scales.surfaces[:, None] / self._gain(earlier)[:, None, :]
        return {"loading": loading}

    def log_prior(self, x: Array, parameters: Parameters) -> Iterator[Array]:
        if self._sole_variance is not None:
            yield self._sole_variance.log_prior(x[:, 0])
        elif self.free.any():
            log_diagonal = np.log(np.diagonal(parameters["loading"], axis1=1, axis2=2))
            yield log_exponential_slope(x[:, self._on_diagonal]).sum(axis=1)
            yield -np.log(self._gain(parameters)) @ np.bincount(self._lower[1], self.free)
            yield self._log_loading_prior(parameters["loading"], log_diagonal)

    def _log_loading_prior(self, loading: Array, log_diagonal: Array) -> Array:
        q = self.q
        jacobian = log_diagonal @ np.arange(q, 0, -1)  # of K = AA'
        if self._wishart is not None:
            df, root = self._wishart
            trace = (np.linalg.solve(loading, np.broadcast_to(root, loading.shape)) ** 2).sum(axis=(1, 2))
            return jacobian - (df + q + 1) * log_diagonal.sum(axis=1) - 0.5 * trace
        if self._marginals:  # and a uniform correlation matrix
            variances = ((self.scales.to_user @ loading) ** 2).sum(axis=2)
            total = sum(each.prior.log_density(variances[:, b]) for b, each in enumerate(self._marginals))
            return jacobian + total - 0.5 * (q - 1) * np.log(variances).sum(axis=1)
        entries = (loading / self.scales.surfaces[:, None])[:, *self._lower]
        return -np.where(self._on_diagonal, entries / MEAN_SD, 0.5 * (entries / _CROSS_SD) ** 2).sum(axis=1)

    def features(self, parameters: Parameters) -> Array:
        return (parameters["loading"] * self._gain(parameters)[:, None, :] / self.scales.surfaces[:, None])[
            :, *self._lower
        ]

    def feature_units(self, typical: Array) -> Array:
        """Return the length of each entry's row."""
        return np.sqrt(np.bincount(self._lower[0], typical**2))[self._lower[0]]

    def variables(self, parameters: Parameters) -> Iterator[Variable]:
        terms, loading = self.scales.terms, self.scales.to_user @ parameters["loading"]
        covariance = loading @ loading.transpose(0, 2, 1)
        variances, (first, second) = np.diagonal(covariance, axis1=1, axis2=2), np.triu_indices(self.q, 1)
        yield Variable("sigma2", variances, {"term": terms})
        first, second = first[second >= self.scales.summands], second[second >= self.scales.summands]
        correlations = covariance[:, first, second] / np.sqrt(variances[:, first] * variances[:, second])
        yield Variable("corr", correlations, {"pair": [f"{terms[a]},{terms[b]}" for a, b in zip(first, second)]})
