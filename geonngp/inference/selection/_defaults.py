"""What a call means: the model as it is written, in a family that suits the values, or the one that predicts best."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import geopandas as gpd

from geonngp._errors import InputError, Notes
from geonngp._resources import thread_count
from geonngp.inference._calibration import calibration_note
from geonngp.inference._ceiling import with_ceiling
from geonngp.inference._fitting import fit_posterior
from geonngp.inference._predictor import PosteriorPredictor
from geonngp.inference.diagnostics._goodness_of_fit import misfits
from geonngp.inference.selection._choice import Choice, choose, choose_form
from geonngp.inference.selection._forms import why_binomial
from geonngp.inference.selection._moves import with_terms, written
from geonngp.inference.stack._predictor import stacked
from geonngp.inference.steps._fitting import fit_classes, fit_parts
from geonngp.model._compatibility import Clash
from geonngp.model._options import Options, wants_the_best_map
from geonngp.model.data._labels import class_family
from geonngp.model.formula._formula import parse_formulas
from geonngp.model.parameters._priors import Priors
from geonngp.predict._predictor import Predictor

_SHARED = "{!r} was added as a term, for the change that all places share. To leave it out, give auto=False."


def fit_predictor(
    table: gpd.GeoDataFrame, options: Options, given: Collection[str], scheduler: Any, notes: Notes
) -> Predictor:
    """Fit what the call asks for. ``given`` names the arguments that the user wrote, which stay as they are."""
    if (formula := _with_shared_change(options)) is not None:
        told = Notes([*notes, _SHARED.format(options.along)], notes.warned, quiet=True)
        with suppress(InputError):  # other terms may hold that change already; and a refusal is of the user's formula
            return _fit(table, replace(options, formula=formula), given, scheduler, told)
    return _fit(table, options, given, scheduler, notes)


def _with_shared_change(options: Options) -> str | None:
    """Add the column of along= as a term: the surfaces alone would shrink a change that is the same everywhere."""
    if options.along is None or options.auto is False or options.priors != Priors():
        return None
    first, *others = parse_formulas(options.formula)
    if others or first.mentions(options.along):
        return None
    return with_terms(first.text, [written(options.along)], ["1"])


def _fit(table: gpd.GeoDataFrame, options: Options, given: Collection[str], scheduler: Any, notes: Notes) -> Predictor:
    if any(each.parts for each in parse_formulas(options.formula)):
        return fit_parts(table, options, given, Notes(notes, notes.warned, quiet=True))
    if family := class_family(table, options, given):
        return fit_classes(table, replace(options, family=family), given, Notes(notes, notes.warned, quiet=True))
    if wants_the_best_map(options, given):
        fitted = _first_usable(table, chosen := choose(table, options, given, scheduler), notes)
        if chosen.stack and fitted.usable:
            return stacked(fitted, thread_count(options.threads), options.progress)
    elif scheduler is not None:
        raise InputError("scheduler= serves auto=True, which tries its candidates there. Leave it out.")
    elif "family" not in given and (options.auto is None or options.trials is not None):
        fitted = _in_a_suitable_family(table, options, given, notes)
    else:
        fitted = _as_written(table, options, notes)
    if fitted.usable:
        fitted.data.notes.extend(calibration_note(fitted.posterior, *each) for each in fitted.calibrations.items())
    return fitted


def _as_written(table: gpd.GeoDataFrame, options: Options, notes: Notes) -> PosteriorPredictor:
    fitted = _first_usable(table, Choice(options, [], [], []), notes)
    for misfit in misfits(fitted.posterior) if fitted.usable else ():
        fitted.data.notes.warn(f"The model {misfit}. Leave out any family or transform, and give auto=True.")
    return fitted


def _in_a_suitable_family(
    table: gpd.GeoDataFrame, options: Options, given: Collection[str], notes: Notes
) -> PosteriorPredictor:
    """Fit a Gaussian, unless the values plainly need another distribution."""
    if why := why_binomial(table, options):
        notes.note(f"{why}, so the family is binomial.")
        try:
            return _as_written(table, replace(options, family="binomial"), notes)
        except Clash as error:
            raise InputError(
                f"{why}, and so binomial. But {error} Or for a Gaussian, give family='gaussian'."
            ) from None
    formulas = parse_formulas(options.formula)
    if any(each.transform != "identity" for each in formulas):
        return _as_written(table, options, notes)
    if options.offset is not None:
        return _first_usable(table, choose_form(table, options, given), notes)
    fitted = _first_usable(table, Choice(options, [], [], []), notes)
    if not (fitted.usable and (problems := list(misfits(fitted.posterior)))):
        return fitted
    chosen = choose_form(table, options, given)
    if (parse_formulas(chosen.options.formula), chosen.options.settings) == (formulas, options.settings):
        fitted.data.notes.warn(f"The model {problems[0]}. Check its values, or try family='student_t'.")
        return fitted
    del fitted
    notes.note(f"A Gaussian {problems[0]}. To fit one all the same, give family='gaussian'.")
    return _first_usable(table, chosen, notes)


def _first_usable(table: gpd.GeoDataFrame, chosen: Choice, notes: Notes) -> PosteriorPredictor:
    """Fit the chosen model, and while its chains do not converge, each of its simpler forms in turn."""
    while True:
        own = Notes([*notes, *chosen.reasons], notes.warned, quiet=True)
        fitted = PosteriorPredictor(
            replace(with_ceiling(fit_posterior(table, chosen.options, own)), candidates=chosen.candidates)
        )
        if fitted.usable or not chosen.simpler:
            return fitted
        chosen = chosen.fallen_back()
        del fitted  # its surfaces may be gigabytes
