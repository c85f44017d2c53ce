"""The predictor of a posterior: kriging from its draws."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geonngp._errors import ConvergenceError, InputError
from geonngp._types import Array, Rng, Statistic
from geonngp.inference._calibration import calibrate
from geonngp.inference._errors_of_map import map_errors
from geonngp.inference._joint import LinkedSurfaces, Noise
from geonngp.inference._mixtures import Calibration, KrigedMixture, Mixture, kriged, left_out
from geonngp.inference._posterior import Posterior
from geonngp.inference._refits import refits_of
from geonngp.inference._saved import saved_posterior
from geonngp.inference._surfaces import Surfaces, prediction_neighbors
from geonngp.inference.diagnostics._convergence import convergence, summary_table
from geonngp.inference.diagnostics._effects import Effects
from geonngp.inference.kriging._kriging import Linear
from geonngp.inference.kriging._marginal_effects import marginal_effects
from geonngp.inference.kriging._scores import Observed
from geonngp.inference.kriging._summary import PRESENT, Request, predict_layers
from geonngp.model._observations import Observations
from geonngp.model.data._checks import RowNamer
from geonngp.model.data._response import nearest_possible, refuse_impossible
from geonngp.model.families import Family
from geonngp.model.families._counts import Binomial, Counts
from geonngp.model.families._predictive import Monotone, PresenceProbability, WithZeros
from geonngp.model.formula._formula import INTERCEPT, Formula
from geonngp.model.transforms._fixed import Transform
from geonngp.predict._distribution import STATISTICS, Replicated
from geonngp.predict._points import batches
from geonngp.predict._predictor import Errors, Estimand, Layer, Outcome, Predictor, Refits, SavedForm, Targets
from geonngp.predict._query import USUAL

_UNCONVERGED = "The chains have not converged: do not rely on these values."
_SPREAD = "spread"
PATH_ROUNDS = 2  # for each kept draw
_EFFECT_PLACES = 512  # whose replicates are held at once


class Drawn(NamedTuple):
    mixture: KrigedMixture
    eta: Array  # (places, draws), after any axis of parts
    variance: Array  # of the noise that is still to be added


class Coefficient(NamedTuple):
    """A varying term's coefficient in one of its outcome's linear predictors."""

    term: int  # among the varying ones
    part: int


@dataclass(frozen=True)
class Effect:
    """A varying term's marginal effect on its outcome."""

    term: int


def _outcome(family: Family, formula: Formula) -> Outcome:
    transform, own_scale = family.transform, family.additive or bool(family.part_names)
    unit = formula.response_text if own_scale else f"{family.link.name}({formula.outcome})"
    return Outcome(
        "proportion" if isinstance(family, Binomial) else "count" if isinstance(family, Counts) else "amount",
        transform.highest,
        "" if family.additive and transform == Transform() else unit,
        transform.explodes,
        not own_scale or (transform.name in ("log", "log2", "log10") and not transform.shift),
    )


def _with_statistics(stem: str, layer: Layer, usual: Collection[str] = ()) -> dict[str, Layer]:
    """Name a layer for each statistic of a quantity. The given ``layer`` is its probability of being positive."""
    found = {f"{stem}_{name}": layer._replace(statistic=name, usual=name in usual) for name in STATISTICS}
    return found | {f"{stem}_prob_positive": layer}


def _expected(mixture: KrigedMixture, eta: Array, variance: Array) -> Array:
    """Return drawn expected values. Only the odd part of the forests' errors counts, so they move no mean."""
    mean = mixture.predictive(expected=True).mean
    if mixture.errors is None:
        return mean(eta, variance)
    shifts = mixture.forest_shifts()
    return mean(eta, variance) + (mean(eta + shifts, variance) - mean(eta - shifts, variance)) / 2


class PosteriorPredictor(Predictor):
    """It keeps what has been worked out about its posterior, so that nothing is worked out twice."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior.data)
        self.posterior, self.kriged = posterior, dict[tuple[int, bool], Surfaces]()
        self.draws = len(posterior.draws.kept)
        self.values_per_draw = sum(1 + len(each.varying) for each in posterior.model.predictors)

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "effects"} | {"kriged": {}}

    def surfaces(self, neighbors: int | None = None, fill: bool = True) -> Surfaces:
        key = prediction_neighbors(self.posterior, neighbors), fill
        return self.kriged.setdefault(key, Surfaces(self.posterior, *key))

    @cached_property
    def summary(self) -> pd.DataFrame:
        table = summary_table(self.posterior.structure, self.posterior.draws)
        if self.posterior.options.trend == "first":  # its coefficients' intervals would not hold
            table.loc[table.index.str.strip("`").isin(self.data.design.terms), ["sd", "q2.5", "q97.5"]] = np.nan
        return table

    @cached_property
    def convergence(self) -> tuple[bool, str]:
        return convergence(self.posterior, self.summary)

    @property
    def usable(self) -> bool:
        """Tell whether maps may be made: the chains converged, or the user chose their length."""
        return self.posterior.fixed_length or self.convergence[0]

    @cached_property
    def calibrations(self) -> dict[int, Calibration]:
        found = {k: calibrate(self.posterior, k) for k in range(len(self.outcomes))}
        return {k: each for k, each in found.items() if each is not None}

    def _calibration(self, outcome: int, estimand: Estimand) -> Calibration | None:
        return self.calibrations.get(outcome) if estimand.scale == "response" else None

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.posterior)

    @property
    def outcomes(self) -> list[Outcome]:
        return list(map(_outcome, self.posterior.model.families, self.data.design.formulas))

    @property
    def marks(self) -> dict[str, str]:
        return {} if self.convergence[0] else {"converged": "no", "warning": _UNCONVERGED}

    def extra_layers(self, outcome: int) -> dict[str, Layer]:
        design, model, found = self.data.design, self.posterior.model, dict[str, Layer]()
        formula, predictors = design.formulas[outcome], [each for each in model.predictors if each.outcome == outcome]
        terms = {k: formula.names[j] for k, j in zip(predictors[0].varying, model.varying_columns(predictors[0]))}
        if design.spread:
            found[_SPREAD] = Layer(outcome, "mean", _SPREAD, "spread", "times the usual spread")
        if len(predictors) > 1:
            found[PRESENT] = Layer(outcome, "mean", PRESENT, "probability", "chance of presence", usual=True)
        for own, (k, term) in product(predictors, terms.items()):
            unit = self.outcomes[outcome].model_unit or formula.response_text if own.last else "logit(presence)"
            per_unit = "signed", f"{unit} per unit of {design.varying_terms[k]}"
            kind, legend = ("value", f"in units of {unit}") if term == INTERCEPT else per_unit
            layer = Layer(outcome, 0.0, Coefficient(k, own.part), kind, legend, needs_covariates=False)
            found |= _with_statistics(own.named(f"coef_{term}", "_"), layer, USUAL)
        prefix = f"{formula.outcome}_" * (len(design.formulas) > 1)
        for k, term in terms.items():
            if term != INTERCEPT:
                layer = Layer(outcome, 0.0, Effect(k), "signed", f"{formula.outcome} per unit of {term}", by_name=True)
                found |= _with_statistics(f"{prefix}effect_{term}", layer)
        return found

    def prepare(self, estimand: Estimand) -> None:
        design = self.data.design
        if not self.usable:
            raise ConvergenceError(f"No map or prediction is made from this fit. {self.convergence[1]}")
        if design.spread and estimand[:2] == ("response", "mean") and design.formulas[0].transform != "identity":
            raise InputError(
                "target='mean' does not go with spread= under a transform. Use the layer 'mean', or scale='model'."
            )
        self.surfaces(estimand.neighbors)
        self._calibration(0, estimand)

    def distribution(self, targets: Targets, outcome: int, estimand: Estimand) -> KrigedMixture:
        posterior, design, period = self.posterior, targets.design[outcome], int(targets.period[0])
        unseen = np.full(len(targets.points), np.nan)
        rows = Observations.of(unseen, **design._asdict(), varying=design.fixed[:, posterior.model.varying])
        rows = rows._replace(outcome=rows.outcome + outcome)
        theta = posterior.structure.theta(posterior.kept, outcome, period)
        observed = Observed(targets.points, rows, posterior.model.families[outcome], theta)
        kriging = self.surfaces(estimand.neighbors).at(period)
        found = kriged(kriging, observed, estimand, self._calibration(outcome, estimand))
        in_noise = estimand.target == "observation" and not isinstance(observed.family, Counts)
        return found if in_noise else self._with_errors(found, targets)

    def _with_errors(self, mixture: KrigedMixture, targets: Targets) -> KrigedMixture:
        """Give a mixture the errors of any forests. Coefficient layers may lack their covariates, and need none."""
        formula = self.data.design.formulas[mixture.observed.quantity.outcome]
        lacking = set(formula.covariates) - formula.optional - set(targets.covariates)
        if not formula.forest_count or lacking or mixture.errors is not None:
            return mixture
        return replace(mixture, errors=np.hstack(formula.forest_errors(targets.covariates, len(targets.points))))

    def held_out(self, rows: Array, estimand: Estimand) -> Mixture:
        found = left_out(self.surfaces(estimand.neighbors, fill=False), rows, estimand)
        return replace(found, calibration=self._calibration(self.data.rows.outcome[rows[0]], estimand))

    def layers(
        self, targets: Targets, layers: Mapping[str, Layer], estimand: Estimand, level: float
    ) -> dict[str, Array]:
        """Krige each surface once for all the layers."""
        groups: dict[tuple[int, Any], dict[str, Statistic]] = {}
        for name, layer in layers.items():
            groups.setdefault((layer.outcome, layer.quantity), {})[name] = layer.statistic
        mixtures = {k: self.distribution(targets, k, estimand) for k in {outcome for outcome, _ in groups}}
        if (0, None) in groups and (0, PRESENT) in groups and isinstance(mixtures[0].predictive(), WithZeros):
            groups[0, None] |= dict.fromkeys(groups.pop((0, PRESENT)), PRESENT)  # its own layers work that out anyway
        requests, found = [], dict[str, Array]()
        for (outcome, quantity), wanted in groups.items():
            eta = mixtures[outcome].observed.quantity
            if quantity is None:
                requests += mixtures[outcome].requests(wanted, level)
            elif quantity == PRESENT:
                requests.append(Request(eta, wanted, PresenceProbability(), level))
            elif isinstance(quantity, Effect):
                found |= self._effect(targets, outcome, quantity.term, estimand, wanted, level)
            elif quantity == _SPREAD:
                widths = np.exp(targets.design[outcome].spread @ np.median(self.posterior.kept["spread"], axis=0))
                known = Linear(np.zeros(eta.fixed.shape), np.zeros(eta.varying.shape), widths)
                requests.append(Request(known, wanted, Monotone(Transform()), level))
            else:
                coefficient = self._coefficient(quantity.term, eta, targets.covered[outcome])
                requests.append(Request(coefficient, wanted, Monotone(Transform(), part=quantity.part), level))
        return found | (predict_layers(mixtures[outcome].kriging, targets.points, requests) if requests else {})

    def _effect(
        self,
        targets: Targets,
        outcome: int,
        term: int,
        estimand: Estimand,
        wanted: Mapping[str, Statistic],
        level: float,
    ) -> dict[str, Array]:
        rows, known = self.posterior.rows, np.flatnonzero(targets.known(outcome))
        found = {name: np.full(len(targets.points), np.nan) for name in wanted}
        calibration, sd = self.calibrations.get(outcome), rows.varying[rows.outcome == outcome, term].std() or 1.0
        for part in batches(known, _EFFECT_PLACES):
            mixture = self.distribution(targets.take(part), outcome, estimand)
            coefficient = self._coefficient(term, mixture.observed.quantity, np.ones(len(part), bool))
            values = marginal_effects(mixture.kriging, mixture.observed, coefficient, sd)
            values *= 1 if calibration is None else calibration.gain.mean()
            for name, own in Replicated(values).statistics(wanted, level).items():
                found[name][part] = own
        return found

    def _coefficient(self, term: int, eta: Linear, covered: Array) -> Linear:
        varying = self.posterior.model.varying
        unit = np.eye(eta.fixed.shape[1])[varying[term]]
        fixed, own = np.broadcast_to(unit, eta.fixed.shape), np.broadcast_to(unit[varying], eta.varying.shape)
        return Linear(
            fixed, own, np.where(covered, 0, np.nan), coefficient=True, spread=eta.spread, outcome=eta.outcome
        )

    def joint(self, targets: Sequence[Targets], estimand: Estimand, noise: Noise) -> Iterator[list[Drawn]]:
        """Draw the surfaces once in each kept draw. Yield each outcome's η at each set of places in turn."""
        design, linked = self.data.design, None
        if design.along or design.periods:
            linked = LinkedSurfaces(self.surfaces(estimand.neighbors), [each.points for each in targets], noise)
        for number, own in enumerate(targets):
            mixtures = [self.distribution(own, k, estimand) for k in range(len(own.design))]
            quantities = [each.observed.quantity.under(each.predictive()) for each in mixtures]
            if linked is None:
                found = mixtures[0].kriging.joint(own.points, quantities, noise.rng)
            else:
                found = linked.at(number, int(own.period[0]), quantities)
            yield [Drawn(mixture, *moments) for mixture, moments in zip(mixtures, found)]

    def _observed(self, drawn: list[Drawn], picks: Array, noise: Noise) -> Array:
        """Add each outcome's own noise in some of the draws, and return (outcomes, places, draws)."""
        found = []
        for mixture, values, variances in drawn:
            values = (values + mixture.forest_shifts())[..., picks]
            values = values + np.sqrt(variances[..., picks]) * noise.normals(*values.shape)
            found.append(mixture.predictive(picks).simulator(noise.uniforms(2, *values.shape[-2:]))(values))
        return np.array(found)

    def draw(self, targets: Sequence[Targets], estimand: Estimand, count: int, rng: Rng) -> Array:
        """Draw once for each kept draw, and past those use them again with fresh noise."""
        rounds = []
        for start in range(0, count, self.draws):
            picks, own = rng.permutation(self.draws)[: count - start], Noise(rng.spawn(1)[0])
            rounds.append(
                np.hstack([self._observed(each, picks, own) for each in self.joint(targets, estimand, Noise(rng))])
            )
        return np.concatenate(rounds, axis=2)

    def paths(self, targets: Sequence[Targets], samples: Sequence[int], estimand: Estimand) -> Array:
        rounds, every = [], np.arange(self.draws)
        for number in range(PATH_ROUNDS):
            drawn = self.joint(targets, estimand, Noise(self.data.generator(None, 20, number), shared=True))
            noises = (Noise(self.data.generator(None, 21, number, each), shared=True) for each in samples)
            rounds.append([self._observed(own, every, noise) for own, noise in zip(drawn, noises)])
        return np.concatenate(rounds, axis=-1)

    def expected(self, targets: Sequence[Targets], estimand: Estimand, rng: Rng) -> Iterator[Array]:
        """Keep the nugget: over an area it averages out, but it still shifts the mean of a back-transformed value."""
        for own, drawn in zip(targets, self.joint(targets, estimand, Noise(rng))):
            with np.errstate(invalid="ignore", over="ignore"):
                found = [_expected(self._with_errors(mixture, own), *moments) for mixture, *moments in drawn]
            yield np.array(found)

    def errors(self, targets: Targets, variances: Array | None = None, noise: float | None = None) -> Errors:
        """Take the ``variances`` in the user's units, and the ``noise`` of all plots, if the caller has them."""
        mixture = self.distribution(targets, 0, Estimand("model", "mean"))
        covariance, noises, own = map_errors(self.posterior, mixture, int(targets.period[0]), noise)
        return Errors(covariance, noises, (self.variances(targets) if variances is None else variances) / own)

    def admitted(self, outcome: int, rows: Observations, namer: RowNamer) -> Array:
        """Refuse impossible values, or where the form was chosen for the user, move them to possible ones."""
        formula, family = self.data.design.formulas[outcome], self.posterior.model.families[outcome]
        if self.posterior.candidates and not isinstance(family, Counts):
            fitted = self.data.rows.value[self.data.rows.outcome == outcome]
            rows = rows._replace(response=nearest_possible(formula, type(family), rows.response, fitted))
        refuse_impossible(formula, type(family), rows, namer)
        return rows.response

    def importance(self) -> "pd.Series[float]":
        return self.effects.greatest_importance()

    def refits(self, rows: Array) -> Refits:
        return refits_of(self.posterior, rows)

    def saved_form(self) -> SavedForm:
        return saved_posterior(self.posterior)
