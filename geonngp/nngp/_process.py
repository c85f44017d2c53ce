"""The nearest-neighbour Gaussian process alone, without a regression."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from geonngp._docstrings import documented
from geonngp._errors import InputError, number, whole
from geonngp._resources import require_memory
from geonngp._types import Array
from geonngp.nngp._graph import build_graph
from geonngp.nngp._kernels import Correlation, DampedCosine, Gaussian, Kernel, as_kernel
from geonngp.nngp._precision import nngp_precision, padded
from geonngp.nngp._search import build_tree, nearest
from geonngp.nngp._weights import Neighborhood, neighbor_weights


class NNGP:
    """A zero-mean NNGP on the reference set ``coordinates``, an (n, 2) array in planar units.

    The variance is ``sigma2``, or the q × q matrix ``K`` for q correlated surfaces. ``phi`` is one decay, or one per
    factor; so are ``nu`` for the Matérn kernel and ``a`` for the damped cosine. Values have the shape (n,), or (n, q)
    with ``K``. Matrices follow the order of the points given, with a point's q values side by side.
    """

    def __init__(
        self,
        coordinates: Any,
        *,
        phi: Any,
        sigma2: float = 1.0,
        K: Any = None,
        kernel: str | Kernel = "exponential",
        nu: Any = None,
        a: Any = None,
        neighbors: int = 15,
        ordering: str = "maximin",
        neighbor_rule: str = "nearest",
        seed: int = 0,
    ) -> None:
        self._points = _as_points(coordinates)
        if len(np.unique(self._points, axis=0)) < len(self._points):
            raise InputError("The reference set repeats a location. Give each one once.")
        self._loading, self._single = _loading(sigma2, K), K is None
        self._correlations = _correlations(as_kernel(kernel), len(self._loading), phi, nu, a)
        self._graph, self._position = build_graph(self._points, neighbors, ordering, neighbor_rule, seed=seed)
        self._width, self._prior = (
            min(neighbors, len(self._points)),
            nngp_precision(self._graph, self._correlations, once=True),
        )

    @documented
    def log_density(self, values: Any) -> float:
        """Return the log-density of values at the reference points.

        Returns
        -------
        float
            With all its constants.

        Examples
        --------
        >>> process = gn.NNGP([[0, 0], [1, 0]], phi=1.0)
        >>> round(process.log_density([0, 0]), 3)
        -1.765
        """
        white = self._prior.whiten(self._factors(values))
        return float(self._half_log_determinant() - 0.5 * (white.size * np.log(2 * np.pi) + (white**2).sum()))

    @documented
    def precision(self) -> sparse.csr_array:
        """Return the sparse inverse of the covariance at the reference points.

        Returns
        -------
        scipy.sparse.csr_array
            In the order of the points.

        Examples
        --------
        >>> process = gn.NNGP([[0, 0], [1, 0]], phi=1.0)
        >>> process.precision().shape
        (2, 2)
        """
        n, q = len(self._points), len(self._loading)
        reorder = sparse.csr_array((np.ones(n), (self._position, np.arange(n))))
        root = self._prior.root() @ sparse.kron(reorder, np.linalg.inv(self._loading) * np.tri(q))
        return sparse.csr_array(root.T @ root)

    @documented
    def simulate(self, n: int | None = None, *, points: Any = None, seed: int | None = None) -> Array:
        """Draw from the process.

        Parameters
        ----------
        n
            Their number, along a first axis. By default one, without that axis.
        points
            An (n, 2) array. By default, the reference points.

        Returns
        -------
        numpy.ndarray
            The values.

        Examples
        --------
        >>> process = gn.NNGP([[0, 0], [1, 0]], phi=1.0)
        >>> process.simulate(5, seed=1).shape
        (5, 2)
        """
        count, rng = 1 if n is None else whole(n, "n", 1, 10**9), np.random.default_rng(seed)
        shape = (len(self._points), len(self._loading), 1 if count == 1 else padded(count))
        require_memory(32 * np.prod(shape, dtype=float), "This simulation", "Ask for fewer draws.")
        field = self._prior.color(rng.standard_normal(shape))[..., :count]
        if points is not None:
            unique, inverse = np.unique(_as_points(points), axis=0, return_inverse=True)
            pairs = self._links(unique)
            noise = rng.standard_normal((len(pairs), len(unique), count))
            field = np.stack([w @ field[:, b] + np.sqrt(f)[:, None] * noise[b] for b, (w, f) in enumerate(pairs)], 1)
        draws = np.einsum("ab,nbk->kna", self._loading, field[self._position if points is None else inverse])
        draws = draws[..., 0] if self._single else draws
        return draws[0] if n is None else draws

    @documented
    def krige(self, values: Any, points: Any) -> tuple[Array, Array]:
        """Predict at points, given the values at the reference points.

        Parameters
        ----------
        points
            An (n, 2) array.

        Returns
        -------
        mean, variance
            At each point. With K, a variance is q × q.

        Examples
        --------
        >>> process = gn.NNGP([[0, 0], [1, 0]], phi=1.0)
        >>> process.krige([1, 1], [[0.5, 0]])[0].round(3).tolist()
        [0.887]
        """
        field, pairs = self._factors(values)[..., 0], self._links(_as_points(points))
        mean = np.column_stack([weights @ field[:, b] for b, (weights, _) in enumerate(pairs)]) @ self._loading.T
        variance = np.einsum("ab,bn,cb->nac", self._loading, np.array([f for _, f in pairs]), self._loading)
        return (mean[:, 0], variance[:, 0, 0]) if self._single else (mean, variance)

    @documented
    def covariance(self, first: Any = None, second: Any = None) -> Array:
        """Return the process's covariance between two sets of points.

        Parameters
        ----------
        first
            An (n, 2) array. By default, the reference points.
        second
            Likewise. By default, the first.

        Returns
        -------
        numpy.ndarray
            Dense.

        Examples
        --------
        >>> process = gn.NNGP([[0, 0], [1, 0]], phi=1.0)
        >>> process.covariance()[0].round(3).tolist()
        [1.0, 0.368]
        """
        first = self._points if first is None else _as_points(first)
        second = first if second is None else _as_points(second)
        n, q = len(self._points), len(self._loading)
        require_memory(48.0 * q * q * max(n, len(first)) * len(second), "This covariance", "Ask for fewer points.")
        same, blocks = (first[:, None] == second).all(axis=2), []
        for b, ((left, variances), (right, _)) in enumerate(zip(self._links(first), self._links(second))):
            root = self._prior.root()[b::q, b::q].tocsr()
            half = spsolve_triangular(root.T.tocsr(), right.T.toarray(), lower=False)
            blocks.append(left @ spsolve_triangular(root, half) + same * variances[:, None])
        return self._mixed(blocks)

    @documented
    def kl_divergence(self) -> float:
        """Return KL(parent ‖ NNGP) at the reference points. It takes dense algebra, so suits a few thousand of them.

        Returns
        -------
        float
            Zero, if every earlier point is a neighbour.

        Examples
        --------
        >>> process = gn.NNGP([[0, 0], [1, 0]], phi=1.0)
        >>> abs(process.kl_divergence()) < 1e-12
        True
        """
        n, points = len(self._points), self._graph.coordinates
        require_memory(64.0 * n * n, "The parent process's covariance", "Use a smaller reference set.")
        # Each conditional is exact under the parent, so the trace term cancels and only determinants are left.
        parents = (each.dense(points, points) + each.nugget * np.eye(n) for each in self._correlations)
        return float(-self._prior.half_log_determinant() - 0.5 * sum(np.linalg.slogdet(each)[1] for each in parents))

    def _half_log_determinant(self) -> float:
        return self._prior.half_log_determinant() - len(self._points) * np.log(self._loading.diagonal()).sum()

    def _mixed(self, blocks: list[Array]) -> Array:
        return np.sum([np.kron(block, np.outer(a, a)) for block, a in zip(blocks, self._loading.T)], axis=0)

    def _factors(self, values: Any) -> Array:
        n, q = len(self._points), len(self._loading)
        values = _floats(values, "values")
        if values.shape not in ((n, q), (n * q,)):
            raise InputError(
                f"The values have the shape {values.shape}. Give {q} for each of the {n} reference points."
            )
        field = np.empty((n, q, 1))
        field[self._position, :, 0] = np.linalg.solve(self._loading, values.reshape(n, q).T).T
        return field

    @cached_property
    def _tree(self) -> Any:
        return build_tree(self._graph.coordinates)

    def _links(self, points: Array) -> list[tuple[sparse.csr_array, Array]]:
        """Return each factor's B, as a sparse matrix, and F. A reference point gets a unit row and no variance."""
        sources = self._graph.coordinates
        where = Neighborhood(sources, points, *nearest(self._tree, points, self._width))
        known, links = (sources[where.neighbors[:, 0]] == points).all(axis=1), []
        for correlation in self._correlations:
            weights, variances = neighbor_weights(where, correlation)
            weights[known], variances[known] = np.eye(1, self._width), 0
            parts = weights.ravel(), where.neighbors.ravel(), self._width * np.arange(len(points) + 1)
            links.append((sparse.csr_array(parts, shape=(len(points), len(sources))), variances))
        return links


def _floats(values: Any, name: str) -> Array:
    try:
        array = np.array(values, float, order="C")
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers only. Remove what is missing or is text.")
    return array


def _as_points(points: Any) -> Array:
    array = np.atleast_2d(_floats(points, "Coordinates"))
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise InputError(f"Coordinates have the shape {array.shape}. Give one row of x and y for each point.")
    return array


def _loading(sigma2: float, covariance: Any) -> Array:
    if covariance is None:
        return np.sqrt([[number(sigma2, "sigma2", 0)]])
    return covariance_root(covariance, len(np.atleast_1d(_floats(covariance, "K"))), "K")


def covariance_root(value: Any, order: int, name: str) -> Array:
    """Return the lower Cholesky factor of a matrix, of a diagonal, or of a multiple of the identity."""
    matrix = _floats(value, name)
    matrix = np.diag(np.broadcast_to(matrix, order)) if matrix.shape in ((), (order,)) else matrix
    if matrix.shape == (order, order) and np.allclose(matrix, matrix.T, atol=0):
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            pass
    raise InputError(f"{name} must be a symmetric, positive definite {order} × {order} matrix: a row per surface.")


def _correlations(kernel: Kernel, q: int, phi: Any, nu: Any, a: Any) -> list[Correlation]:
    def per_factor(value: Any, name: str, *limits: float) -> Array:
        values = np.ravel(value).tolist()
        if value is None or len(values) not in (1, q):
            raise InputError(f"The {kernel.name} kernel needs {name}: one number, or one for each of the {q} factors.")
        return np.broadcast_to([number(each, name, *limits) for each in values], q)

    rate, shape = per_factor(phi, "phi", 0), np.full(q, kernel.fixed_shape or 0.0)
    if (nu is not None and kernel.shape_name != "nu") or (a is not None and not isinstance(kernel, DampedCosine)):
        raise InputError(f"The {kernel.name} kernel takes neither nu nor a. Leave them out, or choose another kernel.")
    if isinstance(kernel, DampedCosine):
        rate, shape = 1 / per_factor(a, "a", 0), rate * per_factor(a, "a", 0)
        if shape.max() > 1:
            raise InputError("The damped cosine is a valid covariance only if a ≤ 1/phi. Lower a or phi.")
    elif kernel.fixed_shape is None or nu is not None:
        shape = per_factor(nu, "nu", *kernel.shape_limits)
    return [
        Correlation(kernel, *pair, nugget=kernel.jitter * isinstance(kernel, Gaussian)) for pair in zip(rate, shape)
    ]
