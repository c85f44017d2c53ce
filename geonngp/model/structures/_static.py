"""One NNGP factor for each varying term, mixed by A; and the response model, which puts the NNGP on y itself."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import Block, Parameters, Scales, Variable
from geonngp.model._correlation import along_block
from geonngp.model._data import Observations
from geonngp.model._priors import refuse_unused
from geonngp.model._problem import Problem
from geonngp.model._space import ParameterSpace
from geonngp.model._specification import Specification
from geonngp.model._trend import SpreadBlock, penalty_block
from geonngp.model.observations._family import LIMITS, Theta
from geonngp.model.structures._structure import (
    BLOCK_ONLY,
    FREE_SHAPE,
    NOT_GAUSSIAN,
    OTHER_TERMS,
    Snapshot,
    Structure,
    Surface,
)
from geonngp.process._graph import Graph

_NEGLIGIBLE_SURFACE, _NEGLIGIBLE_NOISE = 0.01, 0.002  # of the unexplained variance
_DOUBT = 0.1  # a posterior chance of this much is worth a note
_PAIRS = 64  # of sites, over which a surface's correlation is averaged


class Static(Structure):
    samplers = {name: name for name in ("block", "sequential", "collapsed")}

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self.to_user, self.field_count = spec.standardiser(spec.varying), len(spec.varying) + spec.scales - 1
        # With two scales the intercept has two factors, and inside this class each counts as a varying term.
        self._terms = np.maximum(np.arange(self.field_count) - (spec.scales - 1), 0)
        self._fold = np.eye(len(spec.varying))[:, self._terms]
        self._to_user = self.to_user[np.ix_(self._terms, self._terms)]
        self._labels, self._owners = spec.varying_terms, spec.owners[spec.varying][self._terms]
        if spec.scales > 1:
            self._to_user[0, 1:] = self._to_user[1, 0] = 0
            kinds = ("changing", "lasting") if spec.along else ("short", "long")
            self._labels = [*(f"{self._labels[0]},{kind}" for kind in kinds), *self._labels[1:]]

    @cached_property
    def space(self) -> ParameterSpace:
        spec, rows, family = self.spec, self.spec.plain_rows, self.spec.families[0]
        sizes = np.array([each.scale(rows.take(rows.outcome == k)) for k, each in enumerate(spec.families)])
        columns = self.standardised(spec.rows).varying.T
        typical = np.array([np.sqrt(np.mean(z[rows.outcome == k] ** 2)) or 1.0 for z, k in zip(columns, self._owners)])
        noise = sizes if family.additive else np.ones(1)
        surfaces = (sizes[self._owners] if family.additive else spec.link_scale) / typical
        scales = Scales(
            spec.outcomes,
            noise,
            self._labels,
            surfaces,
            self._to_user,
            spec.spacing,
            spec.extent,
            spec.scales > 1,
            spec.along is not None,
        )
        of_terms, of_surfaces = spec.variance_priors()
        priors, trend = replace(spec.priors, sigma2=of_surfaces), list[Block]()
        trend += [penalty_block(spec.penalties, of_terms, sizes[0])] if spec.penalties else []
        trend += [SpreadBlock(spec.spread_terms, rows.spread, priors)] if spec.spread_terms else []
        if spec.along:
            ranges = dict(priors.range) if isinstance(priors.range, Mapping) else {}
            trend.append(along_block(spec.along, ranges.pop(spec.along.name, None)))
            priors = replace(priors, range=ranges or None) if isinstance(priors.range, Mapping) else priors
        space = ParameterSpace(scales, priors, spec.kernel, family.blocks(scales, priors), spec.anisotropic, trend)
        refuse_unused(priors, space.prior_fields | {"beta"})
        return space

    def standardised(self, rows: Observations) -> Observations:
        return rows._replace(varying=rows.varying @ (self._fold @ self._to_user))

    def problem(self, graph: Graph) -> Problem:
        rows = self.standardised(self.spec.rows)
        return Problem(graph, rows, self.space, self.spec.families[0], *self.spec.beta_prior(), self.spec.penalties)

    @property
    def parts(self) -> list["Static"]:
        return [self]

    def split(self, draws: Parameters) -> list[Parameters]:
        return [draws]

    def along_rate(self, draws: Parameters, column: int) -> Array | None:
        return draws.along_rate(self.spec.kernel, column)

    def sort_scales(self, draws: Parameters, fields: Array | None = None, kept: Array | None = None) -> None:
        """The two scales have one prior, so they may trade places in a chain. This puts the shorter first, in place."""
        if self.spec.scales > 1 and not self.spec.along:
            swapped, order = draws["rate"][:, 0] < draws["rate"][:, 1], np.r_[1, 0, 2 : self.field_count]
            for name in ("rate", "shape"):
                draws[name][swapped] = draws[name][swapped][:, order]
            draws["loading"][swapped] = draws["loading"][swapped][:, order][:, :, order]
            if fields is not None:
                fields[:2, :, swapped[kept]] = fields[1::-1, :, swapped[kept]]

    def describe(self, time: str | None) -> str:
        along = f", changing along {self.spec.along.name}" if self.spec.along else ""
        if not self.spec.intercepts[self.spec.varying].all():
            return f"spatially varying coefficients (SVC) of {', '.join(self.spec.varying_terms)}{along}"
        return f"spatially varying intercept (SVI){along}" if self.spec.varying else "non-spatial"

    def shapes(self) -> dict[str, tuple[int, ...]]:
        one = self.space.at(self.space.start)[0]
        levels = sum(each.levels for each in self.spec.penalties)
        effects = {"beta": (len(self.spec.terms),)} | ({"groups": (levels,)} if levels else {})
        return effects | {name: values.shape for name, values in one.items()}

    def variables(self, draws: Parameters) -> Iterator[Variable]:
        if "beta" in draws:
            shown = self.spec.shown
            yield Variable("beta", draws["beta"][:, shown], {"coefficient": [self.spec.terms[k] for k in shown]})
        merged: dict[str, Variable] = {}
        for each in self.space.variables(draws):  # sigma2 also has the trend's variances, and range that along an axis
            if first := merged.get(each.name):
                own = (
                    [penalty.label for penalty in self.spec.penalties] if each.name == "sigma2" else each.labels["axis"]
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
        surfaces = [Surface(b, b) for b in range(self.field_count)]
        return Snapshot(surfaces, loading, beta, np.zeros(beta.shape), spread=spread, groups=groups)

    def _effects(self, draws: Parameters, fields: Array, matrix: Array) -> Iterator[tuple[str, Array, Array]]:
        local = np.einsum("dab,bnd->and", matrix @ self._fold @ self._to_user @ draws["loading"], fields)
        return zip(self.spec.varying_terms, local, matrix @ draws["beta"][:, self.spec.varying].T)

    def named_surfaces(self, draws: Parameters, fields: Array) -> dict[str, Array]:
        """The whole coefficients, as they are mapped."""
        return {term: local + overall for term, local, overall in self._effects(draws, fields, np.eye(len(self._fold)))}

    def local_effects(self, draws: Parameters, fields: Array) -> Iterator[tuple[str, Array, Array]]:
        return self._effects(draws, fields, self._centering())

    def _centering(self) -> Array:
        """Takes varying coefficients to themselves, but each intercept to the level at the covariates' means."""
        rows, matrix = self.spec.rows, np.eye(len(self._fold))
        for b in np.flatnonzero(self.spec.intercepts[self.spec.varying]):
            matrix[b] = rows.varying[rows.outcome == self.spec.owners[self.spec.varying[b]]].mean(axis=0)
        return matrix

    def _surface_variances(self, draws: Parameters, sites: Array) -> Array:
        """What each varying term's local part adds to the variance of η among the sites.

        A surface with a very long range is nearly level there, however large its own variance.
        """
        rows = self.spec.rows
        spreads = [rows.varying[rows.outcome == owner, b].var() or 1.0 for b, owner in zip(self._terms, self._owners)]
        first, second = sites[np.random.default_rng(0).choice(rows.site, (2, _PAIRS))]
        scaled = draws["rate"][..., None] * np.linalg.norm(first - second, axis=1)
        seen = 1 - self.spec.kernel.correlation(scaled, draws["shape"][..., None]).mean(axis=2)
        centering = self._centering()[np.ix_(self._terms, self._terms)]
        if self.spec.scales > 1:
            centering[0, 1:] = centering[1, 0] = 0
        return ((centering @ self._to_user @ draws["loading"]) ** 2 * seen[:, None]).sum(axis=2) * spreads

    def limits(self, draws: Parameters, sites: Array) -> Iterator[str]:
        spec = self.spec
        if not spec.varying:
            return
        variances, ranges = self._surface_variances(draws, sites), spec.kernel.reach(draws["shape"]) / draws["rate"]
        noise = draws.get("noise", np.ones((len(variances), 1)))
        totals = noise + variances @ (self._owners[:, None] == np.arange(noise.shape[1]))
        weak, long = [], []
        for term, share, reach in zip(self._labels, (variances / totals[:, self._owners]).T, ranges.T):
            faint = np.quantile(share, _DOUBT) < _NEGLIGIBLE_SURFACE and np.ptp(share) > 0
            if faint or np.median(reach) < 2 * spec.spacing:
                weak.append(term)
            elif np.quantile(reach, 1 - _DOUBT) > spec.extent:
                long.append(term)
        if weak:
            yield f"The data show little spatial signal in {' and '.join(weak)}, so they cannot tell its range."
        if long:
            yield (
                f"The range of {' and of '.join(long)} may be longer than the study area, so the data cannot tell it, "
                "or its variance, apart from the overall level. Maps within the area are not harmed."
            )
        for outcome, share in zip(spec.outcomes, (noise / totals).T if "noise" in draws else ()):
            if np.quantile(share, _DOUBT) < _NEGLIGIBLE_NOISE:
                yield f"The data cannot tell the nugget of {outcome} from zero: the surface may pass through them."
        if spec.kernel.name == "gaussian":
            yield (
                f"The Gaussian kernel is singular on dense points, so {spec.kernel.jitter:g} of its variance is added "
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
