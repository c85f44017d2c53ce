"""One NNGP factor for each varying term, mixed by A; and the response model, which puts the NNGP on y itself."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._model import Model
from geonngp.model._observations import Observations
from geonngp.model._problem import Problem
from geonngp.model.families._family import LIMITS, Theta
from geonngp.model.parameters._blocks import Block, Parameters, Scales, Variable
from geonngp.model.parameters._correlation import along_block
from geonngp.model.parameters._priors import refuse_unused
from geonngp.model.parameters._space import ParameterSpace
from geonngp.model.parameters._trend import SpreadBlock, penalty_block
from geonngp.model.structures._structure import (
    BLOCK_ONLY,
    FREE_SHAPE,
    NOT_GAUSSIAN,
    OTHER_TERMS,
    Coefficients,
    Snapshot,
    Structure,
    Surface,
)
from geonngp.nngp._graph import Graph

_NEGLIGIBLE_SURFACE, _NEGLIGIBLE_NOISE = 0.01, 0.002  # of the unexplained variance
_PLAUSIBLE = 0.1  # a posterior chance of this much is worth a note
_PAIRS = 64  # of sites, over which a surface's correlation is averaged


class Static(Structure):
    samplers = {name: name for name in ("block", "sequential", "collapsed")}

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.to_user, self.field_count = model.standardiser(model.varying), len(model.fields)
        self._terms = np.array([each.term for each in model.fields], int)
        self._fold = np.eye(len(model.varying))[:, self._terms]  # from the fields to the varying terms
        self._to_user = self._by_field(self.to_user)
        self._labels, self._owners = [each.label for each in model.fields], model.owners[model.varying][self._terms]

    def _by_field(self, matrix: Array) -> Array:
        """Widen a matrix among the varying terms to their fields. The intercept's last takes the slopes' part."""
        wide, count = matrix[np.ix_(self._terms, self._terms)], int((self._terms == 0).sum())
        wide[: max(count - 1, 0), count:] = 0
        wide[:count, :count] *= np.eye(count)
        return wide

    @cached_property
    def space(self) -> ParameterSpace:
        model, rows, family = self.model, self.model.plain_rows, self.model.families[0]
        sizes = np.array([each.scale(rows.take(rows.outcome == k)) for k, each in enumerate(model.families)])
        columns = self.standardised(model.rows).varying.T
        typical = np.array([np.sqrt(np.mean(z[rows.outcome == k] ** 2)) or 1.0 for z, k in zip(columns, self._owners)])
        noise = sizes if family.additive else np.ones(1)
        surfaces = (sizes[self._owners] if family.additive else model.link_scale) / typical
        scales = Scales(model.outcomes, noise, model.fields, surfaces, self._to_user, model.spacing, model.extent)
        of_terms, of_surfaces = model.variance_priors()
        priors, trend = replace(model.priors, sigma2=of_surfaces), list[Block]()
        trend += [penalty_block(model.penalties, of_terms, sizes[0])] if model.penalties else []
        trend += [SpreadBlock(model.spread_terms, rows.spread, priors)] if model.spread_terms else []
        if model.along:
            ranges = dict(priors.range) if isinstance(priors.range, Mapping) else {}
            trend.append(along_block(model.along, ranges.pop(model.along.name, None)))
            priors = replace(priors, range=ranges or None) if isinstance(priors.range, Mapping) else priors
        own, needs_nugget = family.blocks(scales, priors), family.needs_nugget or bool(rows.censoring.any())
        space = ParameterSpace(scales, priors, model.kernel, own, model.anisotropic, trend, needs_nugget)
        refuse_unused(priors, space.prior_fields | {"beta"})
        return space

    def standardised(self, rows: Observations) -> Observations:
        return rows._replace(varying=rows.varying @ (self._fold @ self._to_user))

    def problem(self, graph: Graph) -> Problem:
        rows = self.standardised(self.model.rows)
        return Problem(graph, rows, self.space, self.model.families[0], *self.model.beta_prior(), self.model.penalties)

    @property
    def parts(self) -> list["Static"]:
        """List the groups of linear predictors that share no parameter with any other."""
        return [self]

    def split(self, draws: Parameters) -> list[Parameters]:
        return [draws]

    def part_rows(self, fitted: Observations, new: Observations) -> list[tuple[Observations, Observations]]:
        """Return the rows to which each of the `parts` is fitted, and those that it is to predict."""
        return [(fitted, new)]

    def along_rate(self, draws: Parameters, column: int) -> Array | None:
        return draws.along_rate(self.model.kernel, column)

    def sort_scales(self, draws: Parameters, fields: Array | None = None, kept: Array | None = None) -> None:
        """Put the shorter scale first, in place. The two have one prior, so they may trade places in a chain."""
        if pair := self.space.scales.exchangeable:
            swapped, order = draws["rate"][:, pair[0]] < draws["rate"][:, pair[1]], np.arange(self.field_count)
            order[pair] = pair[::-1]
            for name in ("rate", "shape"):
                draws[name][swapped] = draws[name][swapped][:, order]
            draws["loading"][swapped] = draws["loading"][swapped][:, order][:, :, order]
            if fields is not None:
                both = fields[pair[0] : pair[1] + 1]
                both[:, :, swapped[kept]] = both[::-1, :, swapped[kept]]

    def describe(self, time: str | None) -> str:
        along = f", changing along {self.model.along.name}" if self.model.along else ""
        if not self.model.intercepts[self.model.varying].all():
            return f"spatially varying coefficients (SVC) of {', '.join(self.model.varying_terms)}{along}"
        return f"spatially varying intercept (SVI){along}" if self.model.varying else "non-spatial"

    def shapes(self) -> dict[str, tuple[int, ...]]:
        one = self.space.at(self.space.start)[0]
        levels = sum(each.levels for each in self.model.penalties)
        effects = {"beta": (len(self.model.terms),)} | ({"groups": (levels,)} if levels else {})
        return effects | {name: values.shape for name, values in one.items()}

    def variables(self, draws: Parameters) -> Iterator[Variable]:
        if "beta" in draws:
            shown = self.model.shown
            yield Variable("beta", draws["beta"][:, shown], {"coefficient": [self.model.terms[k] for k in shown]})
        merged: dict[str, Variable] = {}
        for each in self.space.variables(draws):  # sigma2 also has the trend's variances, and range that along an axis
            if first := merged.get(each.name):
                own = (
                    [penalty.label for penalty in self.model.penalties]
                    if each.name == "sigma2"
                    else each.labels["axis"]
                )
                labels = {"component" if each.name == "sigma2" else "direction": self._labels + own}
                each = Variable(each.name, np.hstack([first.values, each.values]), labels)
            merged[each.name] = each
        yield from merged.values()

    def prior_draws(self, rng: Rng) -> Parameters | None:
        self.sort_scales(draws := self.space.prior_draws(rng))
        return draws

    def theta(self, draws: Parameters, outcome: int, period: int) -> Theta:
        return {block.name: draws[block.name][:, outcome] for block in self.space.own}

    def snapshot(self, draws: Parameters, period: int) -> Snapshot:
        loading, beta = (self._fold @ self._to_user @ draws["loading"]).transpose(1, 2, 0), draws["beta"].T
        spread, groups = (draws[name].T if name in draws else None for name in ("spread", "groups"))
        own = [Coefficients(each, beta[each.columns], loading[each.varying], groups) for each in self.model.predictors]
        return Snapshot([Surface(b, b) for b in range(self.field_count)], own, spread)

    def _effects(self, draws: Parameters, fields: Array, matrix: Array) -> Iterator[tuple[str, Array, Array]]:
        local = np.einsum("dab,bnd->and", matrix @ self._fold @ self._to_user @ draws["loading"], fields)
        return zip(self.model.varying_terms, local, matrix @ draws["beta"][:, self.model.varying].T)

    def named_surfaces(self, draws: Parameters, fields: Array) -> dict[str, Array]:
        """Return the whole coefficients, as they are mapped."""
        return {term: local + overall for term, local, overall in self._effects(draws, fields, np.eye(len(self._fold)))}

    def local_effects(self, draws: Parameters, fields: Array) -> Iterator[tuple[str, Array, Array]]:
        return self._effects(draws, fields, self._centering())

    def _centering(self) -> Array:
        """Return the matrix that keeps the slopes, and takes each intercept to the level at the covariates' means."""
        rows, matrix = self.model.rows, np.eye(len(self._fold))
        for b in np.flatnonzero(self.model.intercepts[self.model.varying]):
            matrix[b] = rows.varying[rows.outcome == self.model.owners[self.model.varying[b]]].mean(axis=0)
        return matrix

    def _surface_variances(self, draws: Parameters, sites: Array) -> Array:
        """Return what each varying term's local part adds to the variance of η among the sites.

        A surface with a very long range is nearly level there, however large its own variance.
        """
        rows = self.model.rows
        spreads = [rows.varying[rows.outcome == owner, b].var() or 1.0 for b, owner in zip(self._terms, self._owners)]
        first, second = sites[np.random.default_rng(0).choice(rows.site, (2, _PAIRS))]
        scaled = draws["rate"][..., None] * np.linalg.norm(first - second, axis=1)
        seen = 1 - self.model.kernel.correlation(scaled, draws["shape"][..., None]).mean(axis=2)
        centering = self._by_field(self._centering())
        return ((centering @ self._to_user @ draws["loading"]) ** 2 * seen[:, None]).sum(axis=2) * spreads

    def limits(self, draws: Parameters, sites: Array) -> Iterator[str]:
        model = self.model
        if not model.varying:
            return
        variances, ranges = self._surface_variances(draws, sites), model.kernel.reach(draws["shape"]) / draws["rate"]
        noise = draws.get("noise", np.ones((len(variances), 1)))
        totals = noise + variances @ (self._owners[:, None] == np.arange(noise.shape[1]))
        weak, long = [], []
        for term, fraction, reach in zip(self._labels, (variances / totals[:, self._owners]).T, ranges.T):
            faint = np.quantile(fraction, _PLAUSIBLE) < _NEGLIGIBLE_SURFACE and np.ptp(fraction) > 0
            if faint or np.median(reach) < 2 * model.spacing:
                weak.append(term)
            elif np.quantile(reach, 1 - _PLAUSIBLE) > model.extent:
                long.append(term)
        if weak:
            yield f"The data show little spatial signal in {' and '.join(weak)}, so they cannot tell its range."
        if long:
            yield (
                f"The range of {' and of '.join(long)} may be longer than the study area, so the data cannot tell it, "
                "or its variance, apart from the overall level. Maps within the area are not harmed."
            )
        for outcome, fraction in zip(model.outcomes, (noise / totals).T if "noise" in draws else ()):
            if np.quantile(fraction, _PLAUSIBLE) < _NEGLIGIBLE_NOISE:
                yield f"The data cannot tell the nugget of {outcome} from zero: the surface may pass through them."
        if model.kernel.name == "gaussian":
            yield (
                f"The Gaussian kernel is singular on dense points, so {model.kernel.jitter:g} of its variance is added "
                "as noise. The data cannot tell a smaller nugget."
            )


class Response(Static):
    samplers, noisy = {"response": "response"}, True
    refuses: ClassVar[tuple[str, ...]] = (
        NOT_GAUSSIAN,
        LIMITS,
        *BLOCK_ONLY,
        "several outcomes",
        OTHER_TERMS,
        "reference=",
        "error_sd=",
    )
    only_level = "The level.", "This sampler does not separate the surface from the noise."

    def named_surfaces(self, draws: Parameters, fields: Array) -> dict[str, Array]:
        return {}


class Conjugate(Response):
    """Its decay and its share of noise are set by cross-validation."""

    samplers, refuses = {"conjugate": "conjugate"}, (*Response.refuses, "anisotropic=True", FREE_SHAPE)

    def prior_draws(self, rng: Rng) -> None:
        return None
