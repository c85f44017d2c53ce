"""The forms of the response that its values allow. None of them can predict a value that it cannot take."""

import re
from collections.abc import Collection
from typing import NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes, match_name
from geonngp._types import Array
from geonngp.io._nodata import undeclared_codes
from geonngp.io.tables._cells import as_numbers
from geonngp.model._options import Options
from geonngp.model.families._family import FAMILIES, TRANSFORMED
from geonngp.model.formula._formula import Formula, parse_formulas
from geonngp.model.transforms._fixed import LEARNT

_CLEAR = 4.5  # standard deviations from a bound, at which a normal never reaches it
_MANY_ZEROS, _ZERO_FRACTION = 10, 0.03  # fewer cannot carry a model of presence
_SMALL_COUNT, _SMALL_FRACTION, _USUAL_COUNT = 5, 0.1, 20  # whole numbers that are mostly larger are rounded amounts
_NEAR_100, _PILED = 90, 0.03  # so many values above this, and none above 100, are no accident
_OF_PERCENTAGES = re.compile(r"%|pct|percent|(^|[\W_])(cover|sand|silt|clay)(?![a-z])", re.IGNORECASE)
PERCENTAGE, PROPORTION = "bounded({}, 0, 100)", "bounded({}, 0, 1)"


class Form(NamedTuple):
    transform: str = ""
    family: str = "gaussian"

    @property
    def words(self) -> str:
        scale = _TRANSFORMS.get(self.transform, f"the {self.transform}")
        if self.family == "hurdle":
            return f"a hurdle, which maps presence and amount apart, with {scale} for the amount"
        return scale if self.family == "gaussian" or self.transform else f"the {self.family} family"


_TRANSFORMS = {"": "no transform", "sqrt": "the square root", "log": "the logarithm"}
_TRANSFORMS |= {PERCENTAGE: "limits of 0 and 100", PROPORTION: "limits of 0 and 1"}
_TRANSFORMS |= {"boxcox": "a learnt power (Box-Cox)", "yeojohnson": "a learnt power (Yeo-Johnson)"}


class Forms(NamedTuple):
    """The best of the ``simplest`` is taken, unless one of the ``others`` beats it."""

    values: str  # what they look like
    simplest: list[Form]
    others: list[Form] = []


def _has_many_zeros(values: Array) -> bool:
    zeros = (values == 0).sum()
    return bool(
        values.min() == 0
        and zeros >= max(_MANY_ZEROS, _ZERO_FRACTION * len(values))
        and len(values) - zeros >= _MANY_ZEROS
    )


def _are_counts(values: Array, effort: bool) -> bool:
    if values.min() < 0 or (values % 1).any():
        return False
    return bool(
        effort or (np.mean(values <= _SMALL_COUNT) >= _SMALL_FRACTION and np.median(values[values > 0]) <= _USUAL_COUNT)
    )


def _are_percentages(name: str, values: Array) -> bool:
    if values.min() < 0 or not 1 < values.max() <= 100:
        return False
    return bool((values == 100).sum() > 1 or np.mean(values > _NEAR_100) >= _PILED or _OF_PERCENTAGES.search(name))


def is_exposure(text: str, offset: Array, values: Array) -> bool:
    """Tell whether an offset is the logarithm of an effort, and not an amount in the response's own units."""
    if values.min() < 0 or not values.any():
        return False
    logs = np.log(values + values[values > 0].min() / 2)
    return "log" in text.lower() or np.var(logs - offset) * values.var() <= np.var(values - offset) * logs.var() * 1.001


def _continuous(values: Array) -> Forms:
    clear = values.mean() - _CLEAR * values.std() > 0
    if values.min() < 0:
        return Forms("of both signs", [Form()], [Form("yeojohnson")])
    if values.min() == 0:
        return Forms("amounts with zeros", [Form("sqrt")], [Form("yeojohnson")])
    if values.max() < 1:
        inside = clear and values.mean() + _CLEAR * values.std() < 1
        return Forms("shares", [Form() if inside else Form("logit")], [Form("logit")] if inside else [])
    if clear:
        return Forms("positive, and far from zero", [Form()], [Form("log"), Form("boxcox")])
    return Forms("positive amounts", [Form("log"), Form("sqrt")], [Form("boxcox")])


def _any_family(values: Array, extras: Collection[str]) -> Forms:
    hurdle = _has_many_zeros(values)
    if "trials" in extras:
        return Forms("successes in trials", [Form(family="binomial")])
    if np.isin(values, (0, 1)).all():
        return Forms("presences", [Form(family="binomial")])
    if _are_counts(values, "offset" in extras):
        return Forms(
            "counts",
            [Form(family="poisson")],
            [Form(family="negative_binomial"), *([Form("log", "hurdle")] if hurdle else [])],
        )
    if "offset" in extras:
        return Forms("amounts with an effort", [Form(family="gamma" if values.min() > 0 else "tweedie")])
    if values.min() >= 0 and values.max() <= 1:
        if values.max() == 1 or values.min() == 0:
            return Forms(
                "shares", [Form(family="beta")], [Form("logit", "hurdle")] if hurdle and values.max() < 1 else []
            )
        return _continuous(values)._replace(others=[*_continuous(values).others, Form(family="beta")])
    if values.min() == 0 and np.mean(values == 0) > 0.5 and not hurdle:  # too few amounts for a model of their own
        return Forms("amounts, of which most are zero", [Form(family="tweedie")])
    if hurdle:
        return Forms(
            f"amounts, of which {np.mean(values == 0):.0%} are zero",
            [Form("boxcox", "hurdle")],
            [Form(family="tweedie"), Form("sqrt")],
        )
    return _continuous(values)


def _for_the_stack(values: Array) -> Forms:
    """List the process's forms. The forests supply heaps of zeros and the shape of the errors, so these are few."""
    if np.isin(values, (0, 1)).all():
        return Forms("presences", [Form(family="binomial")])
    if _are_counts(values, effort=False):
        return Forms("counts", [Form(family="poisson")], [Form(family="negative_binomial")])
    if values.min() >= 0 and values.max() <= 1:
        return Forms("shares", [Form(PROPORTION)], [Form("logit")] * bool(values.min() > 0 and values.max() < 1))
    words, simplest, others = _continuous(values)
    return Forms(words, simplest, [form for form in others if form.transform not in LEARNT])


def possible_forms(
    name: str, values: Array, extras: Collection[str], family: str | None, own_scale: bool, gaussian: bool, stack: bool
) -> Forms:
    """List the forms to try. ``family`` is the user's, if one was given. With ``own_scale`` no transform may be added.

    With ``gaussian``, the other arguments of the fit rule out every other family. With ``stack``, forests will follow.
    """
    if family is not None and (own_scale or TRANSFORMED not in FAMILIES[family].takes):
        return Forms("", [Form(family=family)])
    if own_scale:
        return Forms("", [Form()], [Form(family="hurdle")] if _has_many_zeros(values) and not gaussian else [])
    if family != "hurdle" and not extras and _are_percentages(name, values):
        return Forms("taken to be percentages", [Form(PERCENTAGE, family or "gaussian")])
    if family is None and not gaussian:
        return _for_the_stack(values) if stack else _any_family(values, extras)
    words, *lists = _continuous(values[values > 0] if family == "hurdle" else values)
    return Forms(words, *([form._replace(family=family or form.family) for form in each] for each in lists))


def why_binomial(table: gpd.GeoDataFrame, options: Options) -> str:
    """Say what shows that the response is binomial, if anything does."""
    if options.trials is not None:
        return "There are trials"
    names = [each.outcome for each in parse_formulas(options.formula) if _holds_presences(table, each)]
    return f"The values of {names[0]!r} are presences" if names else ""


def _holds_presences(table: gpd.GeoDataFrame, formula: Formula) -> bool:
    if formula.transform != "identity":
        return False
    try:
        formula.bind(lambda name: name)
        columns = {name: table[match_name(name, table.columns, "column")] for name in formula.inputs}
        texts = formula.compared_with_text
        values = {
            name: each.to_numpy(object) if name in texts else as_numbers(each, Notes())
            for name, each in columns.items()
        }
        found = formula.evaluate(values, len(table))
    except InputError:  # reading the data will name the fault
        return False
    return np.unique(found[np.isfinite(found) & ~undeclared_codes(found)]).tolist() == [0, 1]
