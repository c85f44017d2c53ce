"""The forms of the response that its values allow. None of them can predict a value that it cannot take."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.model.observations._family import FAMILIES, TRANSFORMED

_CLEAR = 4.5  # standard deviations from a bound, at which a normal never reaches it
_MANY_ZEROS, _ZERO_SHARE = 10, 0.03  # fewer cannot carry a model of presence
_SMALL_COUNT, _SMALL_SHARE, _USUAL_COUNT = 5, 0.1, 20  # whole numbers that are mostly larger are rounded amounts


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
        and zeros >= max(_MANY_ZEROS, _ZERO_SHARE * len(values))
        and len(values) - zeros >= _MANY_ZEROS
    )


def _are_counts(values: Array, effort: bool) -> bool:
    if values.min() < 0 or (values % 1).any():
        return False
    return bool(
        effort or (np.mean(values <= _SMALL_COUNT) >= _SMALL_SHARE and np.median(values[values > 0]) <= _USUAL_COUNT)
    )


def _continuous(values: Array) -> Forms:
    clear = values.mean() - _CLEAR * values.std() > 0
    if values.min() < 0:
        return Forms("of both signs", [Form()], [Form("yeojohnson")])
    if values.min() == 0:
        return Forms("amounts with some zeros", [Form("sqrt")], [Form("yeojohnson")])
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


def possible_forms(
    values: Array, extras: Collection[str], family: str | None, own_scale: bool, gaussian: bool
) -> Forms:
    """``family`` is the user's, if one was given. With ``own_scale`` no transform may be added.

    With ``gaussian``, the other arguments of the fit rule out every other family.
    """
    if family is not None and (own_scale or TRANSFORMED not in FAMILIES[family].takes):
        return Forms("", [Form(family=family)])
    if own_scale:
        return Forms("", [Form()], [Form(family="hurdle")] if _has_many_zeros(values) and not gaussian else [])
    if family is None and not gaussian:
        return _any_family(values, extras)
    words, *lists = _continuous(values[values > 0] if family == "hurdle" else values)
    return Forms(words, *([form._replace(family=family or form.family) for form in each] for each in lists))
