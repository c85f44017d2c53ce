"""A model held at one θ, and fitted again without some of its rows in order to predict them.

The graph keeps every site, so a row that is held out is predicted by the same solve that fits the others.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from geonngp._resources import InPlace, progress_bar
from geonngp._types import Array
from geonngp.fitting._sites import single_site
from geonngp.fitting._trend_first import at_one_site, less_trend, surfaces_alone, without_surfaces
from geonngp.kriging._scores import Observed, normal_scores
from geonngp.model._blocks import Parameters
from geonngp.model._data import Observations
from geonngp.model.observations._hurdle import Hurdle
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.process._graph import Graph
from geonngp.sampling._runner import Job
from geonngp.sampling._start import find_mode
from geonngp.sampling.samplers import block_target
from geonngp.sampling.samplers._conditional import Conditional

_LEAST_REPLICATES, _REPLICATES_IN_ALL = 200, 400_000  # the error of a mean score is then about a thousandth
_WIDEST_EFFECT = 10.0  # in sds of the response, across a covariate's span: it stands in for a flat prior in a fold


class Rehearsal:
    """Its parts are at ``modes``, or without these at the modes that are found from ``near``."""

    def __init__(
        self,
        structure: Static | Joined,
        graph: Graph,
        trend_first: bool,
        seed: int,
        modes: list[Parameters] | None = None,
        near: dict[str, Array] | None = None,
    ) -> None:
        self.structure, self._graph, self._parts, self._trend = structure, graph, structure.parts, None
        self._job, self._known = Job(0, 0, seed, InPlace(), progress_bar(False, "")), near or {}
        self.near: dict[str, Array] = {}  # where it ended, for the next model to start from
        if trend_first:
            assert isinstance(structure, Static)
            plain = Static(without_surfaces(structure))
            self._trend = plain, self._mode("trend", plain, single_site())
            self._parts = [surfaces_alone(structure, self._fitted(*self._trend, single_site(), plain.spec.rows).beta)]
        self.modes = modes or [self._mode(str(k), part, graph) for k, part in enumerate(self._parts)]

    @property
    def dimension(self) -> int:
        return sum(part.space.dimension for part in self.structure.parts)

    def log_likelihood(self) -> float:
        """Of all the rows, with β and the surfaces integrated out. NaN where that has no closed form."""
        problem = self._parts[0].problem(self._graph)
        return block_target(problem).state(self.modes[0], None).log_likelihood if problem.family.gaussian else np.nan

    def _mode(self, role: str, part: Static, graph: Graph) -> Parameters:
        known = {name.removeprefix(f"{role} "): own for name, own in self._known.items() if name.startswith(f"{role} ")}
        mode = find_mode(block_target, part.problem(graph), self._job, part.space.start_near(known))
        self.near |= {f"{role} {name}": own for name, own in part.space.by_name(mode.pop("point")).items()}
        return mode

    def _fitted(self, part: Static, mode: Parameters, graph: Graph, rows: Observations) -> Conditional:
        whole = part.problem(graph)
        weak = np.ptp(whole.rows.fixed, axis=0) / (_WIDEST_EFFECT * whole.family.rough_eta(whole.rows).std())
        weak[[k for each in whole.penalties for k in each.columns]] = 0
        problem = replace(
            whole,
            rows=part.standardised(rows),
            beta_precision=np.where(whole.beta_precision > 0, whole.beta_precision, weak**2),
        )
        return Conditional(block_target(problem), mode, self._job.generator(1))

    def _predicted(self, rows: Observations, held: Array) -> Array:
        """η's means and variances at the held rows: (2, parts, rows)."""
        if self._trend is not None:
            rows = less_trend(rows, self._fitted(*self._trend, single_site(), at_one_site(rows.take(~held))).beta)
        train, tests, family = [rows.take(~held)], [rows.take(held)] * len(self._parts), self.structure.spec.families[0]
        if isinstance(family, Hurdle) and isinstance(self.structure, Joined):
            train, fixed = family.part_rows(train[0]), np.clip(tests[0].fixed, *self.structure.span)
            tests[-1] = tests[-1]._replace(fixed=fixed, varying=fixed[:, self.structure.spec.varying])
        found = [
            self._fitted(part, mode, self._graph, own).at(part.standardised(test))
            for part, mode, own, test in zip(self._parts, self.modes, train, tests)
        ]
        return np.array(found).transpose(1, 0, 2)

    def scores(self, rows: Observations, held: Array) -> pd.DataFrame:
        """Of each held row, by its position. ``rows`` are the model's own, with any column learnt anew."""
        predicted, mode, tables = self._predicted(rows, held), self.modes[-1], []
        predicted, test = predicted if len(self._parts) > 1 else predicted[:, 0], rows.take(held)
        for outcome in np.unique(test.outcome):
            own, theta = test.outcome == outcome, dict(self._parts[-1].theta(mode.stacked(), outcome, 0))
            if "spread" in mode:
                theta["noise"] = theta["noise"] * np.exp(2 * test.spread[own] @ mode["spread"])[:, None]
            data = Observed(test.site[own], test.take(own), self.structure.spec.families[outcome], theta)
            means, variances = predicted[..., own]
            found = normal_scores(
                data, means, variances, self._job.generator(2), max(_LEAST_REPLICATES, _REPLICATES_IN_ALL // len(held))
            )
            tables.append(pd.DataFrame(found, np.flatnonzero(held)[own]).assign(outcome=outcome))
        return pd.concat(tables)
