"""The posteriors behind a fit, by name: one without a name, or one for each step of classes or of a composition."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from geonngp._errors import ConvergenceWarning, InputError, warn
from geonngp._types import Array
from geonngp.inference._posterior import Posterior, posterior_dataset, prior_dataset
from geonngp.inference._predictor import Coefficient, PosteriorPredictor
from geonngp.inference.diagnostics._description import description
from geonngp.inference.diagnostics._effects import Effects, average_coefficients, mean_effect_lines, mean_effects
from geonngp.predict._predictor import Estimand, Layer, Targets


class _OfStep(NamedTuple):
    step: str
    quantity: Any


class Processes:
    """With names, every row, variable and layer starts with that of its step."""

    def __init__(self, named: dict[str, PosteriorPredictor]) -> None:
        self.named, self.first = named, next(iter(named.values()))

    def tables(self, table: Callable[[PosteriorPredictor], pd.DataFrame]) -> pd.DataFrame:
        """Join a table of each, with a column of their names if they have any."""
        found = [table(each).assign(**{"step": name} if name else {}) for name, each in self.named.items()]
        return pd.concat([each for each in found if len(each)] or found[:1], ignore_index=True)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return pd.concat(_prefixed(each.summary, name) for name, each in self.named.items())

    @cached_property
    def convergence(self) -> tuple[bool, str]:
        """Return the verdict of the one that mixed worst."""
        name, worst = min(
            self.named.items(), key=lambda pair: (pair[1].convergence[0], pair[1].summary["ess_bulk"].min())
        )
        return worst.convergence[0], worst.convergence[1] + f" That is for {name!r}, which mixed worst." * (
            len(self.named) > 1
        )

    @property
    def usable(self) -> bool:
        return all(each.usable for each in self.named.values())

    @property
    def marks(self) -> dict[str, str]:
        return {key: value for each in self.named.values() for key, value in each.marks.items()}

    def warn_of_chains(self) -> None:
        if not self.convergence[0]:
            warn(self.convergence[1], ConvergenceWarning)

    def _dataset(self, make: Callable[[Posterior], xr.Dataset | None]) -> xr.Dataset | None:
        found = {name: make(each.posterior) for name, each in self.named.items()}
        if "" in found:
            return found[""]
        betas, others = [], []
        for name, own in ((name, own) for name, own in found.items() if own is not None):
            if "beta" in own:
                betas.append(
                    own["beta"].assign_coords(coefficient=[f"{name}:{term}" for term in own["coefficient"].values])
                )
            own = own.drop_vars(["beta", "coefficient"], errors="ignore")
            others.append(own.rename({key: f"{name}:{key}" for key in own.variables if key not in ("chain", "draw")}))
        return xr.merge([*([xr.concat(betas, "coefficient")] if betas else []), *others]) if others else None

    @property
    def posterior(self) -> xr.Dataset:
        return self._dataset(posterior_dataset) or xr.Dataset()

    @property
    def prior(self) -> xr.Dataset | None:
        return self._dataset(lambda each: prior_dataset(each.structure))

    @cached_property
    def effects(self) -> Effects:
        if "" in self.named:
            return self.first.effects
        steps = ((name, *pair) for name, each in self.named.items() for pair in average_coefficients(each.posterior))
        return Effects(self.first.posterior, [(own._replace(label=name), beta) for name, own, beta in steps])

    def mean_effects(self) -> pd.DataFrame:
        return pd.concat(_prefixed(mean_effects(each.posterior), name) for name, each in self.named.items())

    def mean_effect_lines(self) -> list[str]:
        return mean_effect_lines(self.mean_effects())

    def importance(self) -> "pd.Series[float]":
        return self.effects.greatest_importance()

    def description(self) -> list[str]:
        steps = f"Steps: {', '.join(self.named)}. Each is fitted against all that are left."
        return [*description(self.first.posterior), *[steps] * ("" not in self.named)]

    def prepare(self, estimand: Estimand, what: str) -> None:
        if estimand.scale == "model":
            raise InputError(f"{what} have no single scale of the model. Leave scale= out.")
        for each in self.named.values():
            each.prepare(estimand._replace(scale="model"))

    def coefficient_layers(self) -> dict[str, Layer]:
        """Return each step's coefficients. They are given only by name, unless a slope varies."""
        return {
            f"{name}_" * bool(name) + key: layer._replace(
                quantity=_OfStep(name, layer.quantity),
                usual=layer.usual and layer.kind == "signed",
                by_name=layer.kind != "signed",
            )
            for name, each in self.named.items()
            for key, layer in each.extra_layers(0).items()
            if isinstance(layer.quantity, Coefficient)
        }

    def layers(
        self, targets: Targets, layers: Mapping[str, Layer], estimand: Estimand, level: float
    ) -> dict[str, Array]:
        """Predict some of the `coefficient_layers`."""
        found, steps = (
            dict[str, Array](),
            {name: each.quantity for name, each in layers.items() if isinstance(each.quantity, _OfStep)},
        )
        for step in {each.step for each in steps.values()}:
            own = {
                name: layers[name]._replace(quantity=each.quantity) for name, each in steps.items() if each.step == step
            }
            found |= self.named[step].layers(targets, own, estimand._replace(scale="model"), level)
        return found


def _prefixed(table: pd.DataFrame, name: str) -> pd.DataFrame:
    return table.rename(index=lambda row: f"{name}:{row}") if name else table
