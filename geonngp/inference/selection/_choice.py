"""Choosing the process, step by step: the response, the trend, and the surface."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd

from geonngp._errors import InputError, Notes
from geonngp._resources import progress_bar, thread_count
from geonngp.evaluate._validation import LEAST_SITES
from geonngp.inference._fitting import without_copies
from geonngp.inference.selection._comparison import Screening, Selection, candidate_row
from geonngp.inference.selection._forms import Form, Forms, is_exposure, possible_forms
from geonngp.inference.selection._moves import Move, surface_moves, transformed, trend_moves
from geonngp.model._options import Options
from geonngp.model.data._checks import RowNamer
from geonngp.model.data._dataset import Dataset, read_dataset
from geonngp.model.data._locations import merge_locations
from geonngp.model.formula._formula import INTERCEPT, parse_formulas
from geonngp.model.parameters._priors import Priors
from geonngp.model.transforms._fixed import LEARNT
from geonngp.nngp._search import unique_rows
from geonngp.predict._cluster import Runner, workers

_SHRINK_FROM = 6  # terms
_STACKED = ("gaussian", "binomial", "poisson", "negative_binomial")  # any other family that is stated is kept whole
_ON_THE_SCALE = ("beta", "tau2", "sigma2", "K", "site", "drift")  # priors whose units a transform would change
_OF_THE_SURFACE = {
    "varying", "kernel", "anisotropic", "reference", "time", "along", "scales", "spread", "trend", "priors", "sampler",
}  # fmt: skip


class Choice(NamedTuple):
    options: Options
    reasons: list[str]
    candidates: list[dict[str, Any]]
    simpler: list[tuple[str, Options]]  # to fall back to in turn, each in words
    stack: bool = False  # forests follow

    def fallen_back(self) -> "Choice":
        """Return the next simpler choice, after chains that did not converge."""
        (words, options), *simpler = self.simpler
        rows = [
            row | {"chosen": False, "problem": "Its chains did not converge."} if row["chosen"] else row
            for row in self.candidates
        ]
        reason = f"The chains of that model did not converge, so it fell back to a simpler one, {words}."
        row = candidate_row("fallback", words, options) | {"chosen": True}
        return Choice(options, [*self.reasons, reason], [*rows, row], simpler, self.stack)


def choose_form(table: gpd.GeoDataFrame, options: Options, given: Collection[str]) -> Choice:
    """Choose only the response's distribution, and keep the rest as it is written."""
    return choose(table, options, {*given, "shrink", *_OF_THE_SURFACE}, None, steps=())


def choose(
    table: gpd.GeoDataFrame,
    options: Options,
    given: Collection[str],
    scheduler: Any,
    steps: tuple[str, ...] = ("trend", "surface"),
) -> Choice:
    """Choose a model by held-out error. ``given`` names the arguments that the user wrote, which stay as they are."""
    texts = [formula.text for formula in parse_formulas(options.formula)]
    with (
        workers(thread_count(options.threads), scheduler) as run,
        progress_bar(options.progress, "choosing", unit="model") as bar,
    ):
        if len(texts) == 1:
            return _choose(table, replace(options, formula=texts[0]), given, run, bar, steps, alone=True)
        apart = replace(options, varying=[INTERCEPT] if len(options.varying) else [], priors=Priors())
        given = {*given, *(["scale"] if _sets_the_scale(options) else [])}
        each = [_choose(table, replace(apart, formula=text), given, run, bar, (), alone=False) for text in texts]
    reasons = [reason for one in each for reason in one.reasons] + [
        "With several outcomes, only their transforms are chosen."
    ]
    chosen = replace(options, formula=[one.options.formula for one in each])
    return Choice(
        chosen,
        reasons,
        [row for one in each for row in one.candidates],
        _without_surface(chosen, given),
    )


def _without_surface(options: Options, given: Collection[str]) -> list[tuple[str, Options]]:
    """Return the last resort, unless the user has said anything of the surface."""
    return [] if _OF_THE_SURFACE & set(given) else [("without a surface", replace(options, varying=[]))]


def _sets_the_scale(options: Options) -> bool:
    return options.error_sd is not None or any(getattr(options.priors, name) is not None for name in _ON_THE_SCALE)


def first_reading(table: gpd.GeoDataFrame, options: Options, given: Collection[str]) -> tuple[Options, Dataset]:
    """Read the data under the first model that can take them, without the terms that learn from the response."""
    families = [options.family] + (["hurdle"] if "family" not in given else [])
    shrinks, errors = [options.shrink] + ([True] if "shrink" not in given else []), []
    for family, shrink in ((family, shrink) for family in families for shrink in shrinks):
        attempt = replace(options, family=family, shrink=shrink)
        try:
            data = read_dataset(table, replace(attempt, varying=[]), Notes(), trees=0)
        except InputError as error:
            errors.append(error)
            continue
        return replace(options, shrink=shrink), data
    raise errors[len(shrinks) - 1]


def _choose(
    table: gpd.GeoDataFrame,
    options: Options,
    given: Collection[str],
    run: Runner,
    bar: Any,
    steps: tuple[str, ...],
    alone: bool,
) -> Choice:
    options, data = first_reading(table, options, given)
    formula = data.design.formulas[0]
    free = alone and options.time is None and options.sampler in ("block", "collapsed")
    if free and "shrink" not in given and len(formula.names) >= _SHRINK_FROM:
        options, data = first_reading(table, replace(options, shrink=True), given)
    site = merge_locations(data.points, planar=True)[1]
    data = without_copies(data, site, options.likelihood, RowNamer(table.index, data.positions), Notes())
    own_scale = formula.transform != "identity" or _sets_the_scale(options) or "scale" in given
    gaussian = (
        not free
        or options.sampler != "block"
        or bool(data.rows.censoring.any())
        or options.spread is not None
        or options.trend == "first"
        or "error_sd" in data.design.extras
    )
    values = formula.in_units(data.values, len(data.points))
    if "offset" in data.design.extras and not is_exposure(data.design.extras["offset"].text, data.rows.offset, values):
        own_scale = gaussian = True  # the offset is in the response's units
    extras, family = data.design.extras, options.family if "family" in given else None
    stack = bool(steps) and free and not (extras or options.along or data.rows.censoring.any())
    stack &= len(unique_rows(data.points)[0]) >= LEAST_SITES
    forms = possible_forms(formula.outcome, values, extras, family, own_scale, gaussian, stack)
    forms = forms._replace(others=[form for form in forms.others if free or form.transform not in LEARNT])
    screening = Screening(table, data, options)
    reasons = (
        ["The slopes are many or collinear, so they are shrunk."] if options.shrink and "shrink" not in given else []
    )
    looks = f"The values of {formula.outcome!r} are {forms.values}. " if forms.values else ""
    if not screening.can_validate:
        form = forms.simplest[0] if values.min() > 0 or not forms.others or not own_scale else forms.others[0]
        options = _in_form(options, form)
        few = (
            f"{screening.place_count} places are too few to compare models, so it took the simplest that suits "
            f"the values, with {form.words}."
        )
        row = candidate_row("response", form.words, options) | {"chosen": True}
        return Choice(options, [looks + few, *reasons], [row], _without_surface(options, given))

    selection = Selection(screening, run, bar)
    form = _choose_form(selection, options, forms)
    reasons.insert(
        0,
        f"{looks}It chose {form.words}."
        if not own_scale or form.family == "hurdle"
        else "It kept the response as written.",
    )
    simpler = _without_surface(_in_form(options, form), given)
    if screening.untested_gaps:  # a smoother surface that wins a little between close plots can lose much across a gap
        given = {*given, "kernel"}
    stack &= form.family in _STACKED
    if stack:  # the forests learn a spread, and fine detail without slowing the chains
        given = {*given, "spread", "scales"}
        if form.family != "gaussian":  # presences and counts say too little of a surface's shape to gain by it
            given |= {"kernel", "anisotropic"}
    for step in steps:
        assert selection.best is not None
        best = selection.best.options
        moves = _trend_moves(screening, data, best, stack) if step == "trend" else surface_moves(best, given)
        if taken := selection.try_moves(step, moves):
            simpler.insert(0, (f"without those changes to the {step}", best))
        reasons += [
            f"For the {step} it chose {' and '.join(taken)}."
            if taken
            else f"No change to the {step} predicted clearly better."
        ]
    assert selection.best is not None
    reasons.append(
        f"It compared {len(selection.rows)} models by how well they predicted plots that they had not seen, at "
        f"distances like the map's, on {len(screening.table):,} rows. They are in fit.candidates, and the winner in "
        "fit.recipe."
    )
    return Choice(selection.best.options, [" ".join(reasons)], selection.rows, simpler, stack)


def _in_form(options: Options, form: Form) -> Options:
    return replace(options, family=form.family, formula=transformed(options.formula, form.transform))


def _choose_form(selection: Selection, options: Options, forms: Forms) -> Form:
    every = forms.simplest + forms.others
    trials = selection.score("response", [(form.words, _in_form(options, form)) for form in every])
    scored = {k: trial.scores["crps"].mean() for k, trial in enumerate(trials) if trial.scores is not None}
    if not scored:
        raise InputError(trials[0].problem)
    best = min([k for k in scored if k < len(forms.simplest)] or scored, key=scored.__getitem__)
    selection.take(trials[best])
    for k in (k for k in scored if k >= len(forms.simplest)):
        if selection.gain(trials[k]).clear:
            selection.take(trials[best := k])
    return every[best]


def _trend_moves(screening: Screening, whole: Dataset, options: Options, stack: bool) -> list[Move]:
    data = screening.dataset(options)
    family = options.likelihood(data.design.formulas[0].response_transform, data.design.plain(data.rows))
    return list(trend_moves(options, data, family, len(whole.points), stack))
