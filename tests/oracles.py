"""Dense linear algebra and plain samplers that the fast paths are tested against.

They share no code with the package.
"""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist


def correlation(first, second, phi, nu=0.5):
    t = phi * cdist(first, second)
    if nu == 0.5:
        return np.exp(-t)
    safe = np.maximum(t, 1e-30)
    return np.where(t > 0, safe**nu * special.kv(nu, safe) * 2 ** (1 - nu) / special.gamma(nu), 1.0)


def cross_covariance(first, second, K, phis, nu=0.5):
    """With each point's q values side by side."""
    columns = np.linalg.cholesky(K).T
    return sum(np.kron(correlation(first, second, phi, nu), np.outer(a, a)) for phi, a in zip(phis, columns))


def condition(covariance, observed, values):
    """The mean and covariance of a zero-mean normal, given the entries ``observed``."""
    gain = np.linalg.solve(covariance[np.ix_(observed, observed)], covariance[observed]).T
    return gain @ values, covariance - gain @ covariance[observed]


def simulate(n, seed, phi=6.0, noise=0.3):
    """Simulated points on the unit square: response = 1 + 2a + w + noise."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    points, a = rng.random((n, 2)), rng.normal(size=n)
    w = np.linalg.cholesky(correlation(points, points, phi)) @ rng.normal(size=n)
    response = 1 + 2 * a + w + noise * rng.normal(size=n)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": a, "w": w, "response": response})


def metropolis(log_density, start, seed, chains=60, steps=900):
    """Many random walks at once, shaped by their own spread. ``log_density`` takes rows of points."""
    rng, d = np.random.default_rng(seed), len(start)
    points = start + 0.2 * rng.normal(size=(chains, d))
    heights, kept, root = log_density(points), [], 0.2 * np.eye(d)
    for step in range(steps):
        if step in (100, 200, 300):
            root = np.linalg.cholesky(np.cov(np.vstack(kept[-50:]).T)) * 2 / np.sqrt(d)
        proposed = points + rng.normal(size=points.shape) @ root.T
        new = log_density(proposed)
        accept = np.log(rng.random(chains)) < new - heights
        points, heights = np.where(accept[:, None], proposed, points), np.where(accept, new, heights)
        kept.append(points)
    return np.vstack(kept[400::10])


def svc_posterior(points, design, y, seed):
    """Both columns vary. β flat, τ² ~ IG(3, 0.4), K ~ IW(5, 2I), each φ ~ U(2, 12)."""
    rng, distances = np.random.default_rng(seed), cdist(points, points)

    def unpack(x):
        sd, r = np.exp(x[:, 1:3] / 2), np.tanh(x[:, 3])
        K = sd[:, :, None] * sd[:, None, :] * np.where(np.eye(2), 1, r[:, None, None])
        return np.exp(x[:, 0]), K, r, 2 + 10 * special.expit(x[:, 4:])

    def solve(x):
        tau2, K, _, phis = unpack(x)
        loadings = design @ np.linalg.cholesky(K)
        covariance = tau2[:, None, None] * np.eye(len(y))
        for b in range(2):
            covariance += (
                loadings[:, :, b, None] * loadings[:, None, :, b] * np.exp(-phis[:, b, None, None] * distances)
            )
        both = np.column_stack([design, y])
        return np.linalg.slogdet(covariance)[1], both.T @ np.linalg.solve(covariance, both[None])

    def log_density(x):
        tau2, K, r, _ = unpack(x)
        prior = stats.invgamma.logpdf(tau2, 3, scale=0.4) + stats.invwishart.logpdf(K.T, 5, 2 * np.eye(2))
        jacobian = (
            x[:, 0] + 1.5 * x[:, 1:3].sum(axis=1) + np.log1p(-(r**2)) + stats.logistic.logpdf(x[:, 4:]).sum(axis=1)
        )
        log_determinant, gram = solve(x)
        inner = np.linalg.slogdet(gram[:, :2, :2])[1]
        return prior + jacobian - 0.5 * (log_determinant + inner + np.exp(np.linalg.slogdet(gram)[1] - inner))

    x = metropolis(log_density, np.array([-2.0, 0, 0, 0, 0, 0]), seed)
    (tau2, K, r, phis), gram = unpack(x), solve(x)[1]
    spread = np.linalg.inv(gram[:, :2, :2])
    beta = (spread @ gram[:, :2, 2:] + np.linalg.cholesky(spread) @ rng.normal(size=(len(x), 2, 1)))[..., 0]
    names = [
        "Intercept",
        "a",
        "tau2",
        "sigma2[Intercept]",
        "sigma2[a]",
        "corr[Intercept,a]",
        "phi[Intercept]",
        "phi[a]",
    ]
    return dict(zip(names, [*beta.T, tau2, K[:, 0, 0], K[:, 1, 1], r, *phis.T]))


def glm_posterior(points, design, log_likelihood, seed, chains=150, steps=3000, extra=0):
    """β ~ N(0, 1); log σ² ~ N(-1, 0.5²), log dispersion too; φ = 5. Crank-Nicolson steps in standard normals.

    The likelihood also gets ``extra`` further ones, from which it makes parameters of its own.
    """
    rng, (n, p) = np.random.default_rng(seed), design.shape
    root = np.linalg.cholesky(correlation(points, points, 5.0))

    def height(z):
        eta = z[:, :p] @ design.T + np.exp((-1 + 0.5 * z[:, p, None]) / 2) * (z[:, p + 2 : p + 2 + n] @ root.T)
        return log_likelihood(eta, np.exp(-1 + 0.5 * z[:, p + 1, None]), *z.T[p + 2 + n :, :, None]).sum(axis=1)

    z = np.zeros((chains, p + 2 + n + extra))
    heights, kept = height(z), []
    for step in range(steps):
        angle = rng.uniform(0.02, 0.5, (chains, 1))
        proposed = z * np.cos(angle) + rng.normal(size=z.shape) * np.sin(angle)
        new = height(proposed)
        accept = np.log(rng.random(chains)) < new - heights
        z, heights = np.where(accept[:, None], proposed, z), np.where(accept, new, heights)
        kept += [z] * (step > steps / 3 and step % 40 == 0)
    z = np.vstack(kept)
    variances = np.exp(-1 + 0.5 * z[:, p : p + 2].T)
    found = {"Intercept": z[:, 0], "a": z[:, 1], "sigma2[Intercept]": variances[0], "dispersion": variances[1]}
    return found | {"extra": z[:, p + 2 + n :].T}


def kalman_smoother(start, transition, step, observations):
    """Rauch, Tung and Striebel. ``observations`` holds each period's (H, y, noise variance)."""
    mean, covariance, ahead, filtered = np.zeros(len(start)), start, [], []
    for H, y, noise in observations:
        ahead.append((mean, covariance))
        gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + noise * np.eye(len(y)))
        filtered.append((mean + gain @ (y - H @ mean), covariance - gain @ H @ covariance))
        mean, covariance = transition @ filtered[-1][0], transition @ filtered[-1][1] @ transition.T + step
    smoothed = [filtered[-1]]
    for (mean, covariance), (next_mean, next_covariance) in zip(filtered[-2::-1], ahead[:0:-1]):
        gain = covariance @ transition.T @ np.linalg.inv(next_covariance)
        later_mean, later = smoothed[-1]
        smoothed.append(
            (mean + gain @ (later_mean - next_mean), covariance + gain @ (later - next_covariance) @ gain.T)
        )
    return smoothed[::-1]


def assert_same_posterior(summary, draws, median=0.15, tails=0.35):
    """Medians and the 2.5% and 97.5% points, in standard deviations."""
    shared = [name for name in draws if name in summary.index]
    assert len(shared) >= 3
    for name in shared:
        expected = np.quantile(draws[name], [0.025, 0.5, 0.975])
        errors = (summary.loc[name, ["q2.5", "q50", "q97.5"]].to_numpy(float) - expected) / draws[name].std()
        assert (np.abs(errors) < [tails, median, tails]).all(), (name, errors)


def assert_normal(mean, sd, expected_mean, expected_variance, tolerance=0.2):
    """Estimated moments against exact ones, allowing for the Monte Carlo error of 500 draws at many points."""
    expected_sd = np.sqrt(expected_variance)
    assert np.abs((np.asarray(mean) - expected_mean) / expected_sd).max() < tolerance
    assert np.abs(np.asarray(sd) / expected_sd - 1).max() < 0.7 * tolerance
