"""auto=True, step by step: the response, the trend, the surface."""

from collections.abc import Collection
from typing import Any, NamedTuple

import geopandas as gpd

from geonngp._errors import InputError, Notes
from geonngp._resources import progress_bar
from geonngp.design._dataset import Dataset
from geonngp.design._formula import INTERCEPT, parse_formulas
from geonngp.fitting._recipe import Recipe, with_settings
from geonngp.fitting._steps import Effort, read_recipe
from geonngp.model._priors import Priors
from geonngp.model._transforms import LEARNT
from geonngp.model.observations._family import FAMILIES
from geonngp.prediction._cluster import Runner, workers
from geonngp.selection._contest import Contest, candidate_row
from geonngp.selection._focals import focal_columns
from geonngp.selection._forms import Form, Forms, possible_forms
from geonngp.selection._moves import Move, surface_moves, trend_moves
from geonngp.selection._rewriting import transformed
from geonngp.selection._screen import Screen

_ROWS_PER_SLOPE = 10  # with fewer, the slopes are shrunk from the start
_ON_THE_SCALE = ("beta", "tau2", "sigma2", "K", "site", "drift")  # priors whose units a transform would change
_OF_THE_SURFACE = {
    "varying", "kernel", "anisotropic", "reference", "time", "along", "scales", "spread", "trend", "priors", "sampler",
}  # fmt: skip


class Choice(NamedTuple):
    recipe: Recipe
    reasons: list[str]
    candidates: list[dict[str, Any]]
    simpler: list[tuple[str, Recipe]]  # to fall back to in turn, each in words

    def fallen_back(self) -> "Choice":
        """Return the next simpler choice, after chains that did not converge."""
        (words, recipe), *simpler = self.simpler
        rows = [
            row | {"chosen": False, "problem": "Its chains did not converge."} if row["chosen"] else row
            for row in self.candidates
        ]
        reason = f"The chains of that model did not converge, so auto=True fell back to a simpler one, {words}."
        row = candidate_row("fallback", words, recipe) | {"chosen": True}
        return Choice(recipe, [*self.reasons, reason], [*rows, row], simpler)


def choose_form(table: gpd.GeoDataFrame, recipe: Recipe, given: Collection[str], effort: Effort) -> Choice:
    """Choose only the response's distribution, and keep the rest as it is written."""
    found = choose(table, recipe, {*given, "shrink", *_OF_THE_SURFACE}, effort, None, steps=())
    return found._replace(reasons=[reason.replace("auto=True", "The fit") for reason in found.reasons])


def choose(
    table: gpd.GeoDataFrame,
    recipe: Recipe,
    given: Collection[str],
    effort: Effort,
    scheduler: Any,
    steps: tuple[str, ...] = ("trend", "surface"),
) -> Choice:
    """``given`` names the arguments that the user wrote, which stay as they are."""
    texts = [formula.text for formula in parse_formulas(recipe.formula)]
    with workers(effort.threads, scheduler) as run, progress_bar(effort.progress, "choosing", unit="model") as bar:
        if len(texts) == 1:
            return _choose(table, recipe._replace(formula=texts[0]), given, run, bar, steps, alone=True)
        apart = recipe._replace(varying=[INTERCEPT] if len(recipe.varying) else [], priors=Priors())
        given = {*given, *(["scale"] if _sets_the_scale(recipe) else [])}
        each = [_choose(table, apart._replace(formula=text), given, run, bar, (), alone=False) for text in texts]
    reasons = [reason for one in each for reason in one.reasons] + [
        "With several outcomes, only their transforms are chosen."
    ]
    chosen = recipe._replace(formula=[one.recipe.formula for one in each])
    return Choice(
        chosen,
        reasons,
        [row for one in each for row in one.candidates],
        _without_surface(chosen, given),
    )


def _without_surface(recipe: Recipe, given: Collection[str]) -> list[tuple[str, Recipe]]:
    """Return the last resort, unless the user has said anything of the surface."""
    return [] if _OF_THE_SURFACE & set(given) else [("without a surface", recipe._replace(varying=[]))]


def _sets_the_scale(recipe: Recipe) -> bool:
    return recipe.extras["error_sd"] is not None or any(
        getattr(recipe.priors, name) is not None for name in _ON_THE_SCALE
    )


def first_reading(table: gpd.GeoDataFrame, recipe: Recipe, given: Collection[str]) -> tuple[Recipe, Dataset]:
    """The data, under the first model that can take them. Terms that learn from the response are left out."""
    families = [recipe.settings.family] + (["hurdle"] if "family" not in given else [])
    shrinks, errors = [recipe.settings.shrink] + ([True] if "shrink" not in given else []), []
    for family, shrink in ((family, shrink) for family in families for shrink in shrinks):
        attempt = with_settings(recipe, family=family, shrink=shrink)
        try:
            data = read_recipe(table, attempt._replace(varying=[]), Notes(), trees=0)
        except InputError as error:
            errors.append(error)
            continue
        return with_settings(recipe, shrink=shrink), data
    raise errors[len(shrinks) - 1]


def _choose(
    table: gpd.GeoDataFrame,
    recipe: Recipe,
    given: Collection[str],
    run: Runner,
    bar: Any,
    steps: tuple[str, ...],
    alone: bool,
) -> Choice:
    recipe, data = first_reading(table, recipe, given)
    settings, formula = recipe.settings, data.design.formulas[0]
    free = alone and settings.time is None and settings.sampler in ("block", "collapsed")
    if free and "shrink" not in given and len(formula.names) > max(len(data.points) / _ROWS_PER_SLOPE, _ROWS_PER_SLOPE):
        recipe, data = first_reading(table, with_settings(recipe, shrink=True), given)
    own_scale = formula.transform != "identity" or _sets_the_scale(recipe) or "scale" in given
    gaussian = (
        not free
        or settings.sampler != "block"
        or bool(data.rows.censoring.any())
        or recipe.spread is not None
        or settings.trend == "first"
        or "error_sd" in data.design.extras
    )
    values = formula.in_units(data.values, len(data.points))
    forms = possible_forms(
        values, data.design.extras, settings.family if "family" in given else None, own_scale, gaussian
    )
    forms = forms._replace(others=[form for form in forms.others if free or form.transform not in LEARNT])
    screen = Screen(table, data, recipe)
    reasons = (
        ["The slopes are many or collinear, so they are shrunk."]
        if recipe.settings.shrink and "shrink" not in given
        else []
    )
    looks = f"The values of {formula.outcome!r} are {forms.values}. " if forms.values else ""
    if not screen.can_validate:
        form = forms.simplest[0] if values.min() > 0 or not forms.others or not own_scale else forms.others[0]
        recipe = _in_form(recipe, form)
        few = (
            f"{screen.place_count} places are too few to compare models, so auto=True took the simplest that suits "
            f"the values, with {form.words}."
        )
        row = candidate_row("response", form.words, recipe) | {"chosen": True}
        return Choice(recipe, [looks + few, *reasons], [row], _without_surface(recipe, given))

    contest = Contest(screen, run, bar)
    form = _choose_form(contest, recipe, forms)
    reasons.insert(
        0,
        f"{looks}auto=True chose {form.words}."
        if not own_scale or form.family == "hurdle"
        else "auto=True kept the response as written.",
    )
    simpler = _without_surface(_in_form(recipe, form), given)
    if screen.untested_gaps:  # a smoother surface that wins a little between close plots can lose much across a gap
        given = {*given, "kernel"}
    for step in steps:
        assert contest.best is not None
        best = contest.best.recipe
        moves = _trend_moves(screen, data, best, given) if step == "trend" else surface_moves(best, given)
        if taken := contest.try_moves(step, moves):
            simpler.insert(0, (f"without those changes to the {step}", best))
        reasons += [
            f"For the {step} it chose {' and '.join(taken)}."
            if taken
            else f"No change to the {step} predicted clearly better."
        ]
    assert contest.best is not None
    reasons.append(
        f"It compared {len(contest.rows)} models by how well they predicted plots that they had not seen, at "
        f"distances like the map's, on {len(screen.table):,} rows. They are in fit.candidates, and the winner in "
        "fit.recipe."
    )
    return Choice(contest.best.recipe, [" ".join(reasons)], contest.rows, simpler)


def _in_form(recipe: Recipe, form: Form) -> Recipe:
    return with_settings(recipe, family=form.family)._replace(formula=transformed(recipe.formula, form.transform))


def _choose_form(contest: Contest, recipe: Recipe, forms: Forms) -> Form:
    every = forms.simplest + forms.others
    trials = contest.score("response", [(form.words, _in_form(recipe, form)) for form in every])
    scored = {k: trial.scores["crps"].mean() for k, trial in enumerate(trials) if trial.scores is not None}
    if not scored:
        raise InputError(trials[0].problem)
    best = min([k for k in scored if k < len(forms.simplest)] or scored, key=scored.__getitem__)
    contest.take(trials[best])
    for k in (k for k in scored if k >= len(forms.simplest)):
        if contest.gain(trials[k]).clear:
            contest.take(trials[best := k])
    return every[best]


def _trend_moves(screen: Screen, whole: Dataset, recipe: Recipe, given: Collection[str]) -> list[Move]:
    data, focals = screen.dataset(recipe), focal_columns(screen.table, whole)
    screen.table = screen.table.assign(**focals)
    formula = data.design.formulas[0]
    family = FAMILIES[recipe.settings.family](formula.way_back, data.design.plain(data.rows))
    return list(trend_moves(recipe, data, family, len(whole.points), list(focals), given))
