"""Fitting classes and compositions, step by step."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import ndtri

from geonngp._errors import InputError, Notes, listing, match_name
from geonngp._resources import progress_bar, thread_count
from geonngp._types import Array
from geonngp.evaluate._scores import leave_one_out
from geonngp.evaluate._validation import LEAST_SITES
from geonngp.inference.stack._members import grow_class_members
from geonngp.inference.stack._predictor import process_of, stacked
from geonngp.inference.stack._training import fit_stack, stack_note
from geonngp.inference.steps._class_model import Splits
from geonngp.inference.steps._class_predictor import ClassPredictor
from geonngp.inference.steps._parts_predictor import PartsPredictor, Share, rows_of_parts
from geonngp.inference.steps._steps import StepFitter, stick_shares
from geonngp.model._options import Options, wants_the_best_map
from geonngp.model.data._composition import read_parts
from geonngp.model.data._labels import class_numbers, find_classes, note_rare_classes, written_classes
from geonngp.model.data._probes import take_probes
from geonngp.model.data._training import TrainingData
from geonngp.model.families._family import is_constant
from geonngp.model.formula._formula import parse_formulas
from geonngp.model.transforms._fixed import Transform
from geonngp.nngp._search import unique_rows
from geonngp.predict._predictor import Estimand

_LEAST_SHARES = 5  # rows, from which a step of a composition can be fitted
_PULL = 10  # rows' worth, of the steps' correlation toward none


def _can_stack(data: TrainingData) -> bool:
    enough = len(unique_rows(data.observed_places)[0]) >= LEAST_SITES
    return enough and data.design.along is None and data.design.periods is None


def fit_classes(table: gpd.GeoDataFrame, options: Options, given: Collection[str], notes: Notes) -> ClassPredictor:
    """The family of classes says what the values are, and so is no part of the model that the call states."""
    (formula,), ordered, given = parse_formulas(options.formula), options.family == "ordinal", set(given) - {"family"}
    name = match_name(str(formula.response_column), table.columns.drop("geometry"), "column")
    written, best = written_classes(table, name, notes), wants_the_best_map(options, given)
    numbers = class_numbers(written, find_classes(table[name], written, ordered, notes))
    first = np.where(np.isnan(numbers), np.nan, numbers == pd.Series(numbers).mode()[0])
    reading = replace(options, formula=formula.with_left(f"`{name}`"), family="categorical")
    fitter = StepFitter(table.assign(**{name: first}), reading, given, best, "A response of classes", notes)
    labels = find_classes(table[name], written.iloc[fitter.data.positions], ordered, Notes())
    numbers = class_numbers(written, labels)
    own = numbers[fitter.data.positions].astype(int)
    note_rare_classes(labels, own, notes)
    order = np.arange(len(labels)) if ordered else np.argsort(-np.bincount(own), kind="stable")
    hold = not ordered and wants_the_best_map(replace(options, auto=None), given) and best
    if ordered:
        fitter.options = replace(fitter.options, family="ordinal")
        steps = [fitter.fit(0, "", own.astype(float))]
    else:
        steps = []
        with progress_bar(options.progress, "classes", len(labels) - 1, "class") as bar:
            for k, answers in enumerate(Splits(order, False).answers(own)):
                steps.append(fitter.fit(k, labels[order[k]], answers, hold))
                bar.update()
    data = steps[0].process.data
    design, rows = (
        replace(data.design, labels=labels, ordered=ordered),
        data.rows._replace(value=numbers[steps[0].positions]),
    )
    found = ClassPredictor(
        replace(data, design=design, rows=rows, notes=notes), [each.process for each in steps], order, hold
    )
    if best and _can_stack(found.data) and found.processes.usable:
        columns = lambda rows: partial(found.held_out_columns, found.folds(rows), rows)  # noqa: E731
        found.stack = fit_stack(
            found.data, columns, grow_class_members, thread_count(options.threads), options.progress
        )
        notes.append(stack_note(found.stack))
    return found


def fit_parts(table: gpd.GeoDataFrame, options: Options, given: Collection[str], notes: Notes) -> PartsPredictor:
    (formula, *others), best = parse_formulas(options.formula), wants_the_best_map(options, given)
    if others or options.family != "gaussian":
        raise InputError("composition() has a likelihood of its own. Give it as the only formula, without family=.")
    names, values, whole = read_parts(table, formula.parts, notes)
    order = np.argsort(-(values == 0).sum(axis=0), kind="stable")  # so that something is left for each step
    shares, lefts = stick_shares(values.T[order]), [f"bounded(`{names[k]}`, 0, 1)" for k in order]
    own = table.drop(columns=names).assign(**{names[order[0]]: shares[0]})
    fitter = StepFitter(own, replace(options, formula=formula.with_left(lefts[0])), given, best, "composition()", notes)
    steps, positions = list[Share](), []
    for k, share in enumerate(shares[:, fitter.data.positions]):
        if np.isfinite(share).sum() < _LEAST_SHARES or is_constant(share[np.isfinite(share)]):
            raise InputError(
                f"Too few rows show how {listing(names[j] for j in order[k:])} divide what the other parts leave. Add "
                "those parts together, as one column."
            )
        step = fitter.fit(k, names[order[k]], Transform("bounded").forward(share), text=lefts[k])
        stack = best and _can_stack(step.process.data) and step.process.usable
        steps.append(stacked(step.process, thread_count(options.threads), options.progress) if stack else step.process)
        positions.append(step.positions)
        notes.extend(f"For {names[order[k]]!r}: {note}" for note in step.process.data.notes[-1:] * stack)
    first, members = steps[0].data, np.array([pd.Index(each).get_indexer(positions[0]) for each in positions])
    formulas, width = [first.design.formulas[0].with_response(f"`{name}`") for name in names], len(first.design.terms)
    design = replace(first.design, formulas=formulas, whole=whole, term_sds=[])
    design = replace(design, varying=[k * width + column for k in range(len(names)) for column in design.varying])
    covariates = {name: np.tile(each, len(names)) for name, each in first.covariates.items()}
    data = replace(first, design=design, rows=rows_of_parts(first.rows, values[positions[0]].T), covariates=covariates)
    data = replace(data, probes=take_probes(data), notes=notes)
    return PartsPredictor(data, steps, order, members, _correlation(steps, members))


def _correlation(steps: list[Share], members: Array) -> Array:
    """Estimate the correlation of the steps' normal scores, from their processes with each site left out."""
    some, scores = steps[0].data.some_rows(2000, 42), []
    for step, own in zip(steps, members[:, some]):
        scores.append(np.full(len(some), np.nan))
        if len(steps) > 1 and (own >= 0).any():
            checks = leave_one_out(process_of(step), 0.95, Estimand(), own[own >= 0])
            scores[-1][own >= 0] = ndtri(checks["pit"].clip(1e-3, 1 - 1e-3))
    table = pd.DataFrame(np.transpose(scores))
    standard = ((table - table.mean()) / table.std()).fillna(0).to_numpy()
    products = standard.T @ standard + _PULL * np.eye(len(steps))
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))
