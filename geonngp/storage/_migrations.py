"""Older saved fits, brought up to the present format in memory."""

from typing import Any

import numpy as np

from geonngp._types import Array
from geonngp.design._formula import Formula
from geonngp.storage._stored_arrays import coded

FORMAT_VERSION = 4

Header = dict[str, Any]


def migrate(version: int, header: Header, arrays: dict[str, Array]) -> None:
    for step in [_from_1, _from_2, _from_3][version - 1 :]:
        step(header, arrays)


def _from_1(header: Header, arrays: dict[str, Array]) -> None:
    """It had no detection limits or spread, had an empty array for a block that the family lacks, and kept the constant
    in the name of log(y + 1).
    """
    absent = [name for name in ("noise", "dispersion") if f"parameters/{name}" in header["empty"]]
    header["parameter_order"] = [name for name in header["parameter_order"] if name not in absent]
    arrays["observations/censoring"] = np.zeros(len(arrays["observations/site"]), int)
    arrays["observations/spread"] = np.empty((len(arrays["observations/site"]), 0))
    header |= {"doubts": [], "faults": []} | header
    formulas = [Formula(each["text"]) for each in header["design"]["formulas"]]
    names = {each.response_text.partition("(")[2][:-1]: each.outcome for each in formulas if each.way_back.shift}
    for prior in (prior for prior in header["priors"]["fields"].values() if isinstance(prior, dict)):
        for key in list(prior.get("by_name", ())):
            outcome, colon, term = key.partition(":")
            prior["by_name"][names.get(outcome, outcome) + colon + term] = prior["by_name"].pop(key)


def _from_2(header: Header, arrays: dict[str, Array]) -> None:
    """All its groups were columns, it was planar, and of the covariates it kept only those that are columns of X."""
    formulas, fixed = header["design"]["formulas"], arrays["observations/fixed"]
    plain = {
        name: k for k, name in enumerate(formulas[0]["names"]) if name in header["design"]["spans"] and not formulas[1:]
    }
    header |= {"sphere": False, "candidates": [], "covariates": {name: coded(fixed[:, k]) for name, k in plain.items()}}
    arrays["observations/groups"] = np.empty((len(arrays["observations/site"]), 0), int)


def _from_3(header: Header, arrays: dict[str, Array]) -> None:
    """Its runs were never extended, its surfaces had a wider prior on a log or logit scale, and no mean a ceiling."""
    header |= {"fixed_length": True, "link_scale": 2.0, "ceiling": None}
