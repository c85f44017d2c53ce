"""Linear predictors that share no parameter, as a hurdle's do. Each is sampled alone, on the same sites."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._model import Model
from geonngp.model._observations import Observations
from geonngp.model.families._family import Theta
from geonngp.model.families._hurdle import Hurdle
from geonngp.model.parameters._blocks import Parameters, Variable
from geonngp.model.parameters._priors import Distribution, Flat, Normal, Priors, per_name
from geonngp.model.parameters._trend import Penalty
from geonngp.model.structures._static import Static
from geonngp.model.structures._structure import Snapshot, Structure, Surface

_SIDE_BY_SIDE, _STACKED = ("beta", "rate", "shape", "penalty", "groups", "along"), ("loading", "stretch")
_MARGIN = 0.1  # of the span of each term among the amounts
_UNSEEN_SLOPE = 2.5  # in sds of the response per sd of the covariate


def _own_priors(priors: Priors, name: str, names: Sequence[str], unused: set[str]) -> Priors:
    """Return one part's priors. By name, 'amount:elev' is for one part and 'elev' for all."""

    def own(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        others = tuple(f"{other}:" for other in names if other != name)
        return {key.removeprefix(f"{name}:"): prior for key, prior in given.items() if not key.startswith(others)}

    return Priors(**{key: own(given) for key, given in vars(priors).items() if key not in unused})


def _is_short_of_rank(fixed: Array, penalties: Sequence[Penalty]) -> bool:
    fixed = np.delete(fixed, np.array([k for each in penalties for k in each.columns], int), axis=1)
    return bool(np.linalg.matrix_rank(fixed / (np.abs(fixed).max(axis=0) + 1e-300), rtol=1e-7) < fixed.shape[1])


class Joined(Structure):
    samplers = {"block": "joined"}

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        family = model.families[0]
        assert isinstance(family, Hurdle)
        self._family, self.part_names, self.to_user = family, family.part_names, model.standardiser(model.varying)
        self._each = len(model.fields)
        self.field_count, self.parts = len(self.part_names) * self._each, list[Static]()
        for name, own, rows in zip(self.part_names, (family.presence, family.amount), family.part_rows(model.rows)):
            priors = _own_priors(model.priors, name, self.part_names, set() if own.additive else {"tau2", "lambda_"})
            if _is_short_of_rank(rows.fixed, model.penalties):
                priors = replace(priors, beta=self._proper(priors, float(own.rough_eta(rows).std())))
            self.parts.append(Static(replace(model, rows=rows, families=[own], priors=priors, to_user=self.to_user)))

    def _proper(self, priors: Priors, size: float) -> list[Distribution | None]:
        given, spreads = per_name(priors, "beta", self.model.terms), self.model.rows.fixed.std(axis=0)
        return [
            Normal(0, _UNSEEN_SLOPE * size / spread) if spread and isinstance(prior, Flat | None) else prior
            for prior, spread in zip(given, spreads)
        ]

    def join(self, parts: Sequence[Parameters]) -> Parameters:
        joined = Parameters({name: values for part in parts for name, values in part.items()})
        joined.update({name: np.hstack([part[name] for part in parts]) for name in _SIDE_BY_SIDE if name in joined})
        joined.update({name: np.stack([part[name] for part in parts], axis=1) for name in _STACKED})
        return joined

    def _split(self, draws: Parameters) -> Iterator[tuple[str, Static, Parameters]]:
        for k, (name, part) in enumerate(zip(self.part_names, self.parts)):
            own = {block.name: draws[block.name] for block in part.space.own} | {
                key: draws[key][:, k] for key in _STACKED
            }
            own |= {key: np.hsplit(draws[key], len(self.parts))[k] for key in _SIDE_BY_SIDE if key in draws}
            yield name, part, Parameters(own)

    def split(self, draws: Parameters) -> list[Parameters]:
        return [own for _, _, own in self._split(draws)]

    def part_rows(self, fitted: Observations, new: Observations) -> list[tuple[Observations, Observations]]:
        """Return the rows to which each of the `parts` is fitted, and those that it is to predict."""
        fixed = np.clip(new.fixed, *self._span)
        both = new._replace(offset=0 * new.offset), new._replace(fixed=fixed, varying=fixed[:, self.model.varying])
        return list(zip(self._family.part_rows(fitted), both))

    def along_rate(self, draws: Parameters, column: int) -> Array | None:
        return self.split(draws)[column // self._each].along_rate(self.model.kernel, column % self._each)

    def describe(self, time: str | None) -> str:
        return f"{self.parts[0].describe(time)}, for {' and for '.join(self.part_names)}"

    def shapes(self) -> dict[str, tuple[int, ...]]:
        parts = [Parameters({k: np.empty((1, *shape)) for k, shape in part.shapes().items()}) for part in self.parts]
        return {name: values.shape[1:] for name, values in self.join(parts).items()}

    def variables(self, draws: Parameters) -> Iterator[Variable]:
        if "beta" in draws:
            shown, terms = self.model.shown, self.model.terms
            labels = [f"{name}:{terms[k]}" for name in self.part_names for k in shown]
            values = np.hstack([each[:, shown] for each in np.hsplit(draws["beta"], len(self.parts))])
            yield Variable("beta", values, {"coefficient": labels})
        for name, part, own in self._split(draws):
            yield from (
                each._replace(name=f"{name}:{each.name}") for each in part.variables(own) if each.name != "beta"
            )

    def prior_draws(self, rng: Rng) -> Parameters:
        return self.join([part.prior_draws(rng) or Parameters() for part in self.parts])

    def theta(self, draws: Parameters, outcome: int, period: int) -> Theta:
        return self.parts[-1].theta(draws, outcome, period)

    def anisotropy(self, draws: Parameters, column: int) -> Array:
        return draws["stretch"][:, column // self._each]

    def snapshot(self, draws: Parameters, period: int) -> Snapshot:
        found, count = [], self._each
        for predictor, (_, part, own) in zip(self.model.predictors, self._split(draws)):
            (one,), before = part.snapshot(own, period).predictors, predictor.part * count
            loading = np.pad(one.loading, ((0, 0), (before, self.field_count - before - count), (0, 0)))
            spans = (self._span, self._span[:, self.model.varying]) if predictor.last else ()
            found.append(replace(one, of=predictor, loading=loading, spans=spans))
        return Snapshot([Surface(b, b) for b in range(self.field_count)], found)

    @cached_property
    def _span(self) -> Array:
        """Return the span of the terms among the amounts.

        Where nothing was present, amounts are unknown, and a trend carried on there can swamp every total.
        """
        fixed = self.parts[-1].model.rows.fixed
        span = np.array([fixed.min(axis=0), fixed.max(axis=0)]) + np.outer([-_MARGIN, _MARGIN], np.ptp(fixed, axis=0))
        hidden = np.setdiff1d(np.arange(span.shape[1]), self.model.shown)
        span[:, hidden[np.isin(fixed[:, hidden], (0, 1)).all(axis=0)]] = [[0], [1]]  # a group may have no amounts
        return span

    def named_surfaces(self, draws: Parameters, fields: Array) -> dict[str, Array]:
        return {
            f"{name}:{term}": values
            for (name, part, own), surfaces in zip(self._split(draws), np.split(fields, len(self.parts)))
            for term, values in part.named_surfaces(own, surfaces).items()
        }

    def local_effects(self, draws: Parameters, fields: Array) -> Iterator[tuple[str, Array, Array]]:
        for (name, part, own), surfaces in zip(self._split(draws), np.split(fields, len(self.parts))):
            yield from (
                (f"{term} ({name})", local, overall) for term, local, overall in part.local_effects(own, surfaces)
            )

    def limits(self, draws: Parameters, sites: Array) -> Iterator[str]:
        for name, part, own in self._split(draws):
            if _is_short_of_rank(part.model.rows.fixed, self.model.penalties):
                yield (
                    f"Some terms have no {name} to learn from, as with a class in which nothing is ever present. "
                    f"Their effect on the {name} comes from the prior."
                )
            yield from (f"For the {name}: {note}" for note in part.limits(own, sites))
