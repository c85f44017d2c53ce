"""What the reruns of Datta, Banerjee, Finley and Gelfand (2016) share: simulating, printing, and the dense
baselines.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special
from scipy.spatial.distance import cdist

import geonngp as gn

DATA = Path(os.environ.get("GEONNGP_DATA", Path(__file__).parents[3] / "shared" / "data"))
PRIORS = gn.Priors(sigma2=gn.InverseGamma(2, 1), tau2=gn.InverseGamma(2, 0.1), phi=gn.Uniform(3, 30))
_DRAWS = 1000

Correlation = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def exponential(first: np.ndarray, second: np.ndarray, phi: float) -> np.ndarray:
    return np.exp(-phi * cdist(first, second))


def predictive_process(knots: np.ndarray) -> Correlation:
    """The modified predictive process: low rank, with the variance that this loses put back as noise."""

    def correlation(first: np.ndarray, second: np.ndarray, phi: float) -> np.ndarray:
        low_rank = exponential(first, knots, phi) @ np.linalg.solve(
            exponential(knots, knots, phi), exponential(knots, second, phi)
        )
        return np.where(cdist(first, second) == 0, 1, low_rank)

    return correlation


def simulate(points: np.ndarray, covariance: np.ndarray, tau2: float, rng: np.random.Generator) -> pd.DataFrame:
    """Simulated data: response = 1 + 5 x1 + w + noise."""
    x1, w = rng.normal(size=len(points)), np.linalg.cholesky(covariance) @ rng.normal(size=len(points))
    response = 1 + 5 * x1 + w + np.sqrt(tau2) * rng.normal(size=len(points))
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "x1": x1, "w": w, "response": response})


class Result(NamedTuple):
    draws: dict[str, np.ndarray]
    figures: dict[str, float]
    surface: np.ndarray  # the posterior mean of the intercept plus w, at the fitted sites

    def column(self) -> dict[str, str]:
        texts = {name: "{1:.3g} ({0:.3g}, {2:.3g})".format(*interval(draws)) for name, draws in self.draws.items()}
        return texts | {name: f"{value:.4g}" for name, value in self.figures.items()}


def interval(draws: np.ndarray) -> np.ndarray:
    return np.quantile(draws, [0.025, 0.5, 0.975])


def nngp(train: pd.DataFrame, test: pd.DataFrame | None = None, priors: gn.Priors = PRIORS, **options: Any) -> Result:
    """The paper's NNGP: sites ordered by x, and predictions from as many neighbours as the fit has."""
    options = {"ordering": "x", "neighbors": 10} | options
    fit = gn.fit("response ~ x1", train, crs="planar", priors=priors, seed=1, **options)
    posterior = fit.posterior.stack(sample=["chain", "draw"])
    draws = {"beta0": posterior["beta"][0], "beta1": posterior["beta"][1]}
    draws |= {name: posterior[name] for name in ("sigma2", "tau2", "phi", "a") if name in posterior}
    figures = {name: value for name, value in fit.criteria().items() if name != "waic"}
    if test is not None:
        scores = fit.score(test, neighbors=options["neighbors"])
        figures |= {name: scores[name] for name in ("rmse", "coverage", "ci_width")}
    surface = fit.predict(train, layers=["coef_Intercept_mean"], neighbors=1)["coef_Intercept_mean"].to_numpy()
    return Result({name: values.to_numpy().ravel() for name, values in draws.items()}, figures, surface)


def dense(
    train: pd.DataFrame,
    test: pd.DataFrame | None = None,
    priors: gn.Priors = PRIORS,
    correlation: Correlation = exponential,
) -> Result:
    """The posterior by quadrature. For each φ, one eigendecomposition serves the whole grid of σ² and τ²."""
    rng, points, y = np.random.default_rng(0), train[["x", "y"]].to_numpy(), train["response"].to_numpy()
    design = np.column_stack([np.ones(len(y)), train["x1"]])
    sigma2, tau2 = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.01, 8, 130), np.geomspace(0.004, 0.8, 130)))
    edges = np.geomspace(priors.phi.low, priors.phi.high, 25)

    def at(phi: float) -> tuple[np.ndarray, ...]:
        sizes, axes = np.linalg.eigh(correlation(points, points, phi))
        rotated, variances = axes.T @ np.column_stack([design, y]), sigma2[:, None] * sizes + tau2[:, None]
        roots = np.linalg.cholesky(
            (1 / variances @ (rotated[:, :, None] * rotated[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
        )
        logs = -0.5 * (np.log(variances).sum(axis=1) + roots[:, 2, 2] ** 2) - np.log(roots[:, 0, 0] * roots[:, 1, 1])
        for prior, values in ((priors.sigma2, sigma2), (priors.tau2, tau2)):
            logs -= prior.shape * np.log(values) + prior.scale / values
        return logs + np.log(phi), roots, sizes, axes

    cells = [at(phi) for phi in np.sqrt(edges[1:] * edges[:-1])]
    which, pick = np.divmod(
        rng.choice(len(cells) * len(sigma2), _DRAWS, p=special.softmax([cell[0] for cell in cells]).ravel()),
        len(sigma2),
    )
    betas, fitted, predicted = (
        np.empty((_DRAWS, 2)),
        np.empty((_DRAWS, len(y))),
        np.empty((_DRAWS, 0 if test is None else len(test))),
    )
    for k in np.unique(which):
        (_, roots, sizes, axes), own = cells[k], which == k
        root, s, t = roots[pick[own]], sigma2[pick[own], None], tau2[pick[own], None]
        white = root[:, 2, :2] + rng.normal(size=(own.sum(), 2))
        betas[own] = np.linalg.solve(root[:, :2, :2].transpose(0, 2, 1), white[..., None])[..., 0]
        solved = (y - betas[own] @ design.T) @ axes / (s * sizes + t)
        rotated = s * sizes * solved + np.sqrt(s * sizes * t / (s * sizes + t)) * rng.normal(size=solved.shape)
        fitted[own] = betas[own] @ design.T + rotated @ axes.T
        if test is not None:
            cross = correlation(test[["x", "y"]].to_numpy(), points, np.sqrt(edges[k] * edges[k + 1])) @ axes
            spread = np.sqrt(s + t - (s**2 / (s * sizes + t)) @ cross.T**2)
            trend = betas[own, :1] + betas[own, 1:] * test["x1"].to_numpy()
            predicted[own] = trend + s * solved @ cross.T + spread * rng.normal(size=spread.shape)

    phi = edges[which] * (edges[1] / edges[0]) ** rng.random(_DRAWS)
    draws = {"beta0": betas[:, 0], "beta1": betas[:, 1], "sigma2": sigma2[pick], "tau2": tau2[pick], "phi": phi}
    return Result(
        draws, _figures(y, fitted, tau2[pick], test, predicted), fitted.mean(axis=0) - betas[:, 1].mean() * design[:, 1]
    )


def _figures(
    y: np.ndarray, fitted: np.ndarray, tau2: np.ndarray, test: pd.DataFrame | None, predicted: np.ndarray
) -> dict[str, float]:
    g, p = ((y - fitted.mean(axis=0)) ** 2).sum(), fitted.var(axis=0).sum() + len(y) * tau2.mean()
    deviance = (((y - fitted) ** 2).sum(axis=1) / tau2 + len(y) * np.log(2 * np.pi * tau2)).mean()
    p_d = deviance - g / tau2.mean() - len(y) * np.log(2 * np.pi * tau2.mean())
    figures = {"dic": deviance + p_d, "p_d": p_d, "g": g, "p": p, "d": g + p}
    if test is not None:
        lower, upper = np.quantile(predicted, [0.025, 0.975], axis=0)
        figures["rmse"] = np.sqrt(((test["response"] - predicted.mean(axis=0)) ** 2).mean())
        figures |= {"coverage": test["response"].between(lower, upper).mean(), "ci_width": (upper - lower).mean()}
    return figures


def compare(ours: dict[str, Result], rows: str, paper: dict[str, str]) -> None:
    """Print each model's figures beside the paper's, which are given in the order of ``rows``, parted by |."""
    for name, result in ours.items():
        columns = {"here": result.column(), "paper": dict(zip(rows.split(), paper[name].split("|")))}
        print(f"\n{name}\n{pd.DataFrame(columns).fillna('').to_string()}")


def figure(rows: int, columns: int, width: float = 3.6, height: float = 3.2) -> tuple[Figure, np.ndarray]:
    canvas = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return canvas, np.ravel(canvas.subplots(rows, columns))


def draw_surfaces(name: str, table: pd.DataFrame, surfaces: dict[str, np.ndarray], rows: int, **size: float) -> None:
    canvas, axes = figure(rows, len(surfaces) // rows, **size)
    for each, (title, values) in zip(axes, surfaces.items()):
        each.tripcolor(table["x"], table["y"], values, shading="gouraud", cmap="RdBu_r", vmin=-2, vmax=4)
        each.set(title=title, aspect="equal")
    save(canvas, name)


def save(canvas: Figure, name: str) -> None:
    path = Path("output/paper") / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=90)
    print(f"\nThe plot is {path}")
